// What users of other Keycloak libraries run into most. WebSocket upgrades are in other-plugins.test.ts.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:https'
import cors from '@fastify/cors'
import t from 'tap'
import { Agent, fetch as undiciFetch } from 'undici'
import realmgate, { requireRole } from '../../../src/index.js'
import {
  ask,
  bareApp,
  bearer,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  until,
} from '../../support/app.js'
import { makeKey, now, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const app = await guardedApp(t, realm.options, (app) => {
  app.get('/', handler)
  app.get('/things', { config: { access: 'public' } }, handler)
  app.post('/things', { preHandler: requireRole('ADMIN') }, handler)
  app.get(
    '/odd',
    {
      preHandler: [
        requireRole('realm:admin of all'),
        requireRole({ client: 'com.example.app', name: 'read:all' }),
      ],
    },
    handler,
  )
  app.get('/events', (request, reply) =>
    reply.type('text/event-stream').send(`data: ${request.principal.expiresAt}\n\n`),
  )
})

t.test('tokens name a public host, and the API reaches Keycloak at another', async (t) => {
  const realm = await startRealm(t)
  realm.advertised = 'https://id.example/realms/test'
  const app = await guardedApp(t, {
    issuer: realm.advertised,
    internalUrl: realm.url,
    audience: 'api',
  })
  t.equal(await outcome(app, '/', realm.token({ iss: realm.advertised })), 'ok')
  t.equal(
    await outcome(app, '/', realm.token()),
    '401 issuer_untrusted',
    'the internal name is not an issuer',
  )
})

t.test(
  'an issuer with a trailing slash works; one with the old /auth prefix is logged with the fix',
  async (t) => {
    t.equal(
      await outcome(
        await guardedApp(t, { ...realm.options, issuer: `${realm.url}/` }),
        '/',
        realm.token(),
      ),
      'ok',
    )
    const issuer = realm.url.replace('/realms', '/auth/realms')
    const { logs } = await guardedApp(t, { ...realm.options, issuer })
    t.match(await until(() => logs[0]), {
      level: 40,
      problem: `${issuer}/.well-known/openid-configuration: responded with 404`,
      hint: /no \/auth prefix/,
    })
  },
)

t.test(
  'a client id with dots, and a role with colons and spaces, are matched literally',
  async (t) => {
    const token = (resource_access) =>
      realm.token({ ...roles('realm:admin of all'), resource_access })
    t.equal(await outcome(app, '/odd', token({ 'com.example.app': { roles: ['read:all'] } })), 'ok')
    t.equal(
      await outcome(app, '/odd', token({ com: { example: { app: { roles: ['read:all'] } } } })),
      '403 role_missing',
    )
  },
)

t.test('a valid token with no realm_access is authenticated, with no roles', async (t) => {
  t.strictSame((await ask(app, '/', realm.token())).json().principal.roles, [])
})

t.test('aud: account, or no aud, is refused, and the log names the audience mapper', async (t) => {
  for (const aud of ['account', undefined]) {
    t.match(
      [await outcome(app, '/', realm.token({ aud })), lastRefusal(app).hint],
      ['401 audience_wrong', /audience mapper/],
    )
  }
})

t.test('a token with no sub is refused, and the log names both causes', async (t) => {
  t.match(
    [
      await outcome(app, '/', realm.token({ sub: undefined, aud: undefined })),
      lastRefusal(app).hint,
    ],
    ['401 claim_missing', /"basic" scope.*lightweight/],
  )
})

t.test(
  'an API that starts before Keycloak boots, answers 503, and recovers by itself',
  async (t) => {
    const realm = await startRealm(t)
    realm.server.fault = 'down'
    const app = await guardedApp(t, { ...realm.options, keys: { cooldownSeconds: 0.1 } })
    t.same(
      [app.realmgate.isReady(), await outcome(app, '/', realm.token())],
      [false, '503 issuer_unavailable'],
    )
    realm.server.fault = undefined
    await until(app.realmgate.isReady)
    t.equal(await outcome(app, '/', realm.token()), 'ok')
  },
)

for (const order of ['before', 'after']) {
  t.test(
    `with CORS registered ${order} the plugin, a preflight is answered and a 401 keeps its headers`,
    async (t) => {
      const origin = 'https://app.example'
      const app = bareApp(t)
      const steps = [
        () => app.register(cors, { origin }),
        () => app.register(realmgate, realm.options),
      ]
      for (const step of order === 'before' ? steps : steps.reverse()) await step()
      app.post('/', handler).options('/own', { config: { cors: false } }, handler)
      const preflight = { headers: { origin, 'access-control-request-method': 'POST' } }
      t.match(await ask(app, 'OPTIONS /', undefined, preflight), {
        statusCode: 204,
        headers: { 'access-control-allow-origin': origin },
      })
      t.match(await ask(app, 'POST /', undefined, { headers: { origin } }), {
        statusCode: 401,
        headers: { 'access-control-allow-origin': origin },
      })
      t.equal(
        await outcome(app, 'OPTIONS /own', undefined, preflight),
        '401 token_missing',
        "the app's own OPTIONS handler stays guarded",
      )
    },
  )
}

t.test('a public GET and a guarded POST on one path each keep their rule', async (t) => {
  t.same(
    [
      await outcome(app, '/things'),
      await outcome(app, 'POST /things'),
      await outcome(app, 'POST /things', realm.token()),
    ],
    ['ok', '401 token_missing', '403 role_missing'],
  )
})

t.test('an expired token on a public route gets 200', async (t) => {
  t.equal(await outcome(app, '/things', realm.token({ exp: 1 })), 'ok')
})

t.test('an encryption key, or a key of an unknown type, is skipped', async (t) => {
  const realm = await startRealm(t)
  const encryption = makeKey()
  realm.jwks.unshift(
    { ...encryption.jwk, use: 'enc' },
    { ...encryption.jwk, use: undefined, alg: 'RSA-OAEP' },
    { kty: 'AKP', kid: 'new', alg: 'ML-DSA-44' },
    { kty: 'oct', kid: 'x', k: 'AA' },
    null,
    { kty: 'RSA', kid: 'broken' },
  )
  const app = await guardedApp(t, realm.options)
  t.same(
    [
      await outcome(app, '/', realm.token()),
      await outcome(app, '/', realm.token({}, {}, encryption)),
    ],
    ['ok', '401 key_unknown'],
  )
})

t.test('a user with hundreds of roles is let in', async (t) => {
  const many = Array.from({ length: 900 }, (_, index) => `department-role-${index}`)
  t.equal(await outcome(app, 'POST /things', realm.token(roles(...many, 'ADMIN'))), 'ok')
})

t.test(
  'behind a private CA, one fetch serves every call, and without it the log names TLS',
  async (t) => {
    const folder = t.testdir()
    const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=IP:127.0.0.1']
    execFileSync(
      'openssl',
      [
        'req',
        '-x509',
        '-newkey',
        'rsa:2048',
        '-nodes',
        '-keyout',
        'key',
        '-out',
        'cert',
        ...subject,
      ],
      {
        cwd: folder,
        stdio: 'ignore',
      },
    )
    const [key, cert] = ['key', 'cert'].map((name) => readFileSync(`${folder}/${name}`))
    const realm = await startRealm(t)
    const proxy = createServer({ key, cert }, async (request, response) =>
      response.end(await (await fetch(realm.server.baseUrl + request.url)).text()),
    )
    await once(proxy.listen(0, '127.0.0.1'), 'listening')
    t.teardown(() => proxy.close().closeAllConnections())
    const issuer = (realm.advertised = `https://127.0.0.1:${proxy.address().port}/realms/test`)
    const token = await realm.token({ iss: issuer })

    const untrusting = await guardedApp(t, { issuer, audience: 'api' })
    t.match(
      [await outcome(untrusting, '/', token), lastRefusal(untrusting)],
      ['503 issuer_unavailable', { actual: /TLS failed.*SELF_SIGNED/, hint: /private CA/ }],
    )
    const dispatcher = new Agent({ connect: { ca: cert } })
    const trusting = await guardedApp(t, {
      issuer,
      audience: 'api',
      fetch: (url, init) => undiciFetch(url, { ...init, dispatcher }),
    })
    t.equal(await outcome(trusting, '/', token), 'ok')
  },
)

t.test('one realm under two host names is one realm', async (t) => {
  const realm = await startRealm(t)
  const names = ['https://id.example/realms/test', 'https://id.internal.example/realms/test']
  const app = await guardedApp(
    t,
    { realms: names.map((issuer) => ({ issuer, internalUrl: realm.url, audience: 'api' })) },
    (app) => {
      app
        .get('/', { preHandler: requireRole('ADMIN') }, handler)
        .get('/named', { config: { access: { issuer: names[0] } } }, handler)
    },
  )
  for (const iss of names) {
    for (const path of ['/', '/named']) {
      t.equal(await outcome(app, path, realm.token({ iss, ...roles('ADMIN') })), 'ok')
    }
  }
  t.equal(realm.server.callsTo('/certs'), 1)
})

t.test('an ID, refresh or logout token is not an access token', async (t) => {
  for (const typ of ['ID', 'Refresh', 'Logout']) {
    t.equal(await outcome(app, '/', realm.token({ typ })), '401 token_type_wrong')
  }
})

t.test(
  'an event stream is guarded like any route, and expiresAt tells it when to close',
  async (t) => {
    const url = `${await app.listen({ host: '127.0.0.1', port: 0 })}/events`
    const exp = now() + 42
    t.equal((await fetch(url)).status, 401)
    t.equal(
      await (await fetch(url, { headers: bearer(await realm.token({ exp })) })).text(),
      `data: ${exp}\n\n`,
    )
  },
)
