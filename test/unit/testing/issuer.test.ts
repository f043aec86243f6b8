import { decodeJwt, decodeProtectedHeader } from 'jose'
import t from 'tap'
import { startTestIssuer } from '../../../src/testing/index.js'
import { guardedApp, outcome, until } from '../../support/app.js'
import { CLI, DEMO_REALM, run, startServer } from '../../support/cli.js'

async function start(t, options) {
  const issuer = await startTestIssuer(options)
  t.teardown(issuer.close)
  return issuer
}

t.test('without a realm file it gives what it is asked for', async (t) => {
  const issuer = await start(t, { audience: 'orders' })
  t.match(issuer.url, /^http:\/\/127\.0\.0\.1:\d+\/realms\/test$/)
  const app = await guardedApp(t, {
    issuer: issuer.url,
    audience: 'orders',
    keys: { cooldownSeconds: 0 },
  })
  const token = await issuer.token({
    username: 'ann',
    roles: ['A', { client: 'shop', name: 'b' }],
    claims: { company: 'acme' },
  })
  t.match(await app.realmgate.verify(token), {
    username: 'ann',
    roles: ['A'],
    clientRoles: { shop: ['b'] },
    claims: { company: 'acme' },
  })
  t.equal(
    await outcome(app, '/', issuer.token({ claims: { exp: undefined } })),
    '401 claim_missing',
  )

  await issuer.rotateKey()
  const rotated = await issuer.token()
  t.not(decodeProtectedHeader(rotated).kid, decodeProtectedHeader(token).kid)
  t.same([await outcome(app, '/', rotated), await outcome(app, '/', token)], ['ok', 'ok'])
  await issuer.close()
  await t.rejects(fetch(issuer.url))
})

t.test('with a realm file it expands composites, and names a user that is not there', async (t) => {
  const issuer = await start(t, { realmFile: DEMO_REALM })
  t.strictSame(decodeJwt(await issuer.token({ username: 'new', roles: ['ADMIN'] })).realm_access, {
    roles: ['ADMIN', 'USER'],
  })
  await t.rejects(issuer.token({ username: 'admn' }), /has no user "admn"/)
  await t.rejects(issuer.token({ role: 'ADMIN' }), /unknown field "role"/)
  await t.rejects(
    startTestIssuer({ realmFile: 'no-such-file.json' }),
    /no-such-file.json does not exist/,
  )
})

t.test('its token endpoint checks passwords, secrets and grants', async (t) => {
  const issuer = await start(t, { realmFile: DEMO_REALM })
  const errorOf = async (form) =>
    (
      await (
        await fetch(`${issuer.url}/protocol/openid-connect/token`, {
          method: 'POST',
          body: new URLSearchParams(form),
        })
      ).json()
    ).error
  const password = {
    grant_type: 'password',
    client_id: 'demo-cli',
    username: 'user',
    password: 'user',
  }
  t.equal(await errorOf(password), undefined)
  t.equal(await errorOf({ ...password, password: 'admin' }), 'invalid_grant')
  t.equal(await errorOf({ ...password, client_id: 'demo-docs' }), 'unauthorized_client')
  t.equal(
    await errorOf({
      grant_type: 'client_credentials',
      client_id: 'demo-job',
      client_secret: 'guess',
    }),
    'invalid_client',
  )
})

t.test(
  'realmgate dev says what it is, stays on loopback, and prints lines that work',
  async (t) => {
    const server = await startServer(t, [process.execPath, CLI, 'dev'], {
      env: { PORT: '0', HOST: '0.0.0.0', KEYCLOAK_ISSUER: 'https://id.example/realms/real' },
    })
    await until(() => server.seen.stdout.includes('/super-admin/something'))
    t.match(server.url, 'http://127.0.0.1:')
    t.match(server.seen.stdout, 'TEST ISSUER. This is not Keycloak')
    const lines = server.seen.stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
    t.match(
      (await run(['sh', '-c', lines.join('\n')])).stdout,
      /^Something!Something from admin!\{.*role_missing/,
    )
  },
)
