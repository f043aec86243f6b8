import { readFileSync } from 'node:fs'
import { decodeJwt, decodeProtectedHeader } from 'jose'
import t from 'tap'
import { startTestIssuer } from '../../src/testing/index.js'
import { guardedApp, outcome, until } from '../support/app.js'
import { DEMO_REALM, serve } from '../support/cli.js'
import {
  createRealm,
  DEMO_USERS,
  demoRealm,
  KEY_PROVIDERS,
  keycloakUrl,
  masterToken,
  serviceToken,
  signIn,
} from '../support/keycloak.js'
import { passwordClient } from '../support/realms.js'

// The realm that Keycloak imported from the checked-in file at its start.
const issuer = `${keycloakUrl}/realms/demo`
const server = await serve(t, {
  KEYCLOAK_ISSUER: issuer,
  KEYCLOAK_INTERNAL_URL: issuer.replace('localhost', '127.0.0.1'),
  KEYCLOAK_AUDIENCE: 'demo-api',
})
const tokenOf = async (issuer, name) =>
  name === 'service-account-demo-job'
    ? serviceToken(issuer, 'demo-job')
    : (await signIn(issuer, name)).access_token

t.test('every demo user and the service account, on every route', async (t) => {
  await server.ready()
  const guarded = ['/me', '/user/something', '/admin/something', '/super-admin/something']
  const reach = {
    nobody: 0,
    guest: 1,
    user: 2,
    'service-account-demo-job': 2,
    admin: 3,
    'super-admin': 4,
  }
  for (const [name, count] of Object.entries(reach)) {
    const token = name === 'nobody' ? undefined : await tokenOf(issuer, name)
    for (const path of ['/something', '/health/live', '/health/ready', '/docs', '/docs/json']) {
      t.equal(await server.outcome(path, token), 'ok', `${name} ${path}`)
    }
    for (const [index, path] of guarded.entries()) {
      if (index >= count) {
        t.equal(
          await server.outcome(path, token),
          token ? '403 role_missing' : '401 token_missing',
          `${name} ${path}`,
        )
      } else {
        t.match(
          await (await server.get(path, token)).text(),
          path === '/me' ? `"username":"${name}"` : `Something from ${name}!`,
          `${name} ${path}`,
        )
      }
    }
  }
})

t.test('tokens that are not for this API are refused', async (t) => {
  const tokens = await signIn(issuer, 'admin', { scope: 'openid' })
  t.equal(await server.outcome('/me', tokens.id_token), '401 token_type_wrong')
  t.equal(await server.outcome('/me', tokens.refresh_token), '401 algorithm_not_allowed')
  t.equal(await server.outcome('/me', await masterToken()), '401 issuer_untrusted')
  t.equal(
    await server.outcome(
      '/me',
      (await signIn(issuer, 'admin', { client_id: 'admin-cli' })).access_token,
    ),
    '401 claim_missing',
  )

  const json = demoRealm()
  const other = await createRealm(t, {
    ...json,
    clients: [...json.clients, passwordClient('no-mapper', { protocolMappers: [] })],
  })
  t.equal(await server.outcome('/me', await other.token('admin')), '401 issuer_untrusted')
  t.equal(
    await outcome(
      await guardedApp(t, other.options),
      '/',
      other.token('admin', { client_id: 'no-mapper' }),
    ),
    '401 audience_wrong',
  )
})

t.test('a key is rotated, then removed, through the admin API', async (t) => {
  const realm = await createRealm(t, { ...demoRealm(), components: { [KEY_PROVIDERS]: [] } })
  const app = await guardedApp(t, {
    ...realm.options,
    keys: { cooldownSeconds: 0, refreshSeconds: 1 },
  })
  const old = await realm.token('user')
  t.equal(await outcome(app, '/', old), 'ok')

  const [{ id }] = await realm.admin('GET', '/components?name=rsa-generated')
  await realm.admin('POST', '/components', {
    name: 'next',
    providerId: 'rsa-generated',
    providerType: KEY_PROVIDERS,
    config: { priority: ['200'] },
  })
  const fresh = await realm.token('user')
  t.not(decodeProtectedHeader(fresh).kid, decodeProtectedHeader(old).kid)
  t.same([await outcome(app, '/', fresh), await outcome(app, '/', old)], ['ok', 'ok'])

  await realm.admin('DELETE', `/components/${id}`)
  await until(async () => (await outcome(app, '/', old)) !== 'ok')
  t.same([await outcome(app, '/', fresh), await outcome(app, '/', old)], ['ok', '401 key_unknown'])
})

t.test(
  'the test issuer and Keycloak give each demo user the same roles, audience and type',
  async (t) => {
    const local = await startTestIssuer({ realmFile: DEMO_REALM })
    t.teardown(local.close)
    const essence = (token) => {
      const {
        realm_access,
        resource_access,
        aud,
        typ,
        azp,
        scope,
        preferred_username,
        email,
        sid,
      } = decodeJwt(token)
      const { alg, typ: headerType } = decodeProtectedHeader(token)
      return {
        roles: realm_access?.roles.sort(),
        resource_access,
        aud,
        typ,
        azp,
        scopes: scope.split(' ').sort(),
        preferred_username,
        email,
        sid: typeof sid,
        alg,
        headerType,
      }
    }
    for (const username of [...DEMO_USERS, 'service-account-demo-job']) {
      const real = essence(await tokenOf(issuer, username))
      t.strictSame(essence(await local.token({ username })), real, username)
      t.strictSame(
        essence(await tokenOf(local.url, username)),
        real,
        `${username}, by the same token request`,
      )
    }
  },
)

t.test('the checked-in export holds no key, and Keycloak takes it back', async (t) => {
  const text = readFileSync(DEMO_REALM.replace('.json', '.export.json'), 'utf8')
  t.notMatch(text, /privateKey|KeyProvider/)
  // Ids are unique across a server.
  const json = JSON.parse(text, (key, value) =>
    key === 'id' || key === 'containerId' || key === 'adminUrl' ? undefined : value,
  )
  const realm = await createRealm(t, json)
  t.strictSame(decodeJwt(await realm.token('admin')).realm_access.roles.sort(), ['ADMIN', 'USER'])
})
