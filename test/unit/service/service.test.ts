import { once } from 'node:events'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import { Validator } from '@seriousme/openapi-schema-validator'
import t from 'tap'
import { service } from '../../../src/service/app.js'
import { readSettings } from '../../../src/service/settings.js'
import { bareApp, handler, outcome, times, until } from '../../support/app.js'
import { realmgate, serve } from '../../support/cli.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const env = { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api' }
const server = await serve(t, {
  ...env,
  CORS_ORIGINS: 'https://app.example, https://other.example/',
  METRICS_PORT: '0',
})
await server.ready()
const admin = await realm.token({
  ...roles('ADMIN'),
  preferred_username: '<b>ann</b>',
  resource_access: { app: { roles: ['x'] } },
  organization: { acme: roles('OWNER') },
})

t.test('the routes answer in plain text, with security headers', async (t) => {
  t.equal(await (await server.get('/something')).text(), 'Something!')
  const response = await server.get('/admin/something', admin)
  t.equal(await response.text(), 'Something from <b>ann</b>!')
  t.match(Object.fromEntries(response.headers), {
    'content-type': 'text/plain',
    'x-content-type-options': 'nosniff',
    'content-security-policy': "default-src 'self'",
  })
  t.match(await (await server.get('/me', admin)).json(), {
    subject: 'subject-1',
    roles: ['ADMIN'],
    clientRoles: { app: ['x'] },
    organizations: { acme: ['OWNER'] },
    claims: { typ: 'Bearer' },
  })
  for (const path of ['/health/live', '/docs', '/docs/static/swagger-ui-bundle.js']) {
    t.equal(await server.outcome(path), 'ok', path)
  }
  t.same(await new Validator().validate(await (await server.get('/docs/json')).json()), {
    valid: true,
  })
})

t.test('CORS is for the listed origins, and shows them the challenge', async (t) => {
  const from = async (origin) =>
    Object.fromEntries((await server.get('/me', undefined, { origin })).headers)
  t.match(await from('https://other.example'), {
    'access-control-allow-origin': 'https://other.example',
    'access-control-expose-headers': 'WWW-Authenticate',
  })
  t.equal((await from('https://stranger.example'))['access-control-allow-origin'], undefined)
})

t.test('the header limit lets through every token that the plugin would take', async (t) => {
  const small = await realm.token({ padding: '' })
  const token = await realm.token({
    padding: 'x'.repeat(Math.floor((32 * 1024 - small.length) * 0.75) - 1),
  })
  t.ok(token.length > 32 * 1024 - 5 && token.length <= 32 * 1024)
  t.equal(await server.outcome('/me', token, { cookie: 'x'.repeat(8000) }), 'ok')
  t.equal(await server.outcome('/me', `${token}xxxxx`), '401 token_too_large')
})

t.test('metrics are on their own port, with labels that no client can add to', async (t) => {
  for (const path of ['/made-up-1', '/made-up-2', '/metrics']) {
    t.equal(await server.outcome(path), '401 token_missing')
  }
  const metrics = await (await fetch(/Metrics at ([^"]+)/.exec(server.seen.stdout)[1])).text()
  t.match(metrics, 'realmgate_decisions_total{route="unmatched",code="token_missing"} 3')
  t.match(metrics, 'realmgate_decisions_total{route="/admin/something",code="allowed"} 1')
  t.match(metrics, 'realmgate_keycloak_calls_total{endpoint="discovery",outcome="ok"} 1')
  t.match(metrics, /^realmgate_key_age_seconds \d/m)
  t.notMatch(metrics, 'made-up')
})

t.test('the log is JSON, and holds no token', async (t) => {
  await server.get(`/nowhere?access_token=${admin}`, admin)
  await until(() => server.seen.stdout.includes('"statusCode":404'))
  t.ok(
    server.seen.stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
      .some(({ code }) => code === 'token_missing'),
  )
  t.notMatch(server.seen.stdout, 'eyJ')
})

t.test(
  'each request has one line in the log, also one that is given up, and none is lost at shutdown',
  async (t) => {
    const server = await serve(t, env)
    const socket = connect(new URL(server.url).port, '127.0.0.1')
    socket.write(
      `POST /given-up HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${admin}\r\nContent-Type: text/plain\r\nContent-Length: 9\r\n\r\n`,
    )
    await times(200, (index) => server.outcome(index % 2 ? '/me' : '/something', admin))
    socket.destroy()
    await Promise.all([
      server.get('/%zz'),
      server.get('/admin/something'),
      server.get('/health/live'),
    ])
    const lines = (await server.kill('SIGTERM')).stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
    const counts = {}
    for (const { req, res, msg } of lines.filter(({ req }) => req)) {
      const key = `${req.url} ${res?.statusCode ?? msg}`
      counts[key] = (counts[key] ?? 0) + 1
    }
    t.strictSame(counts, {
      '/me 200': 100,
      '/something 200': 100,
      '/given-up request aborted': 1,
      '/%zz 400': 1,
      '/admin/something 401': 1,
    })
    t.match(
      lines.find(({ res }) => res),
      { reqId: String, req: { method: 'GET', remoteAddress: '127.0.0.1' }, responseTime: Number },
    )
    t.equal(lines.filter(({ code }) => code === 'token_missing').length, 1)
  },
)

t.test('a new route under /admin or /super-admin is safe without its guard', async (t) => {
  const app = bareApp(t)
  await app.register(service, { settings: readSettings(env) })
  app.get('/admin/new', handler).post('/super-admin/a/b', handler)
  t.same(
    [
      await outcome(app, '/admin/new', realm.token()),
      await outcome(app, '/admin/new', admin),
      await outcome(app, 'POST /super-admin/a/b', admin),
    ],
    ['403 role_missing', 'ok', '403 role_missing'],
  )
})

t.test(
  'without Keycloak it is live but not ready, and at SIGTERM it finishes the request under way',
  async (t) => {
    const realm = await startRealm(t)
    realm.server.fault = 'hung'
    const server = await serve(t, { ...env, KEYCLOAK_ISSUER: realm.url })
    const socket = connect(new URL(server.url).port, '127.0.0.1')
    await once(socket, 'connect')
    socket.write(
      `GET /me HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${await realm.token()}\r\n\r\n`,
    )
    t.same(
      [(await server.get('/health/live')).status, (await server.get('/health/ready')).status],
      [200, 503],
    )
    const exited = server.kill('SIGTERM')
    t.match(
      await Promise.race([text(socket), once(socket, 'error')]),
      /^HTTP\/1.1 503.*issuer_unavailable/s,
    )
    t.match(await exited, { code: 0, stdout: 'Shutting down' })
  },
)

t.test('a missing or bad setting exits with one line that names it', async (t) => {
  const cases = [
    ['KEYCLOAK_ISSUER', ''],
    ['KEYCLOAK_ISSUER', 'localhost:8080'],
    ['KEYCLOAK_AUDIENCE', ' '],
    ['KEYCLOAK_INTERNAL_URL', 'http://me:hidden@keycloak'],
    ['PORT', '80a'],
    ['PORT', '70000'],
    ['PORT', new URL(server.url).port],
    ['HOST', 'a b'],
    ['LOG_LEVEL', 'loud'],
    ['KEYCLOAK_WATCH', 'yes please'],
    ['KEYCLOAK_WATCH', 'true'],
    ['CORS_ORIGINS', 'https://app.example/path'],
    ['METRICS_PORT', new URL(server.url).port],
  ]
  for (const [name, value] of cases) {
    const { code, stderr } = await realmgate(['serve'], {
      env: { ...env, PORT: '0', LOG_LEVEL: 'silent', [name]: value },
    })
    t.match(
      { code, stderr },
      { code: 2, stderr: new RegExp(`^realmgate: ${name} (?!.*hidden)[^\\n]+\\n$`) },
      `${name}=${value}`,
    )
  }
})

t.test('.env is read, and the environment wins over it', async (t) => {
  const cwd = t.testdir({ '.env': `KEYCLOAK_ISSUER=${realm.url}\nKEYCLOAK_AUDIENCE=other\n` })
  t.equal(await (await serve(t, { KEYCLOAK_AUDIENCE: 'api' }, { cwd })).outcome('/me', admin), 'ok')
})

t.test(
  'a value with what "docker run --env-file" leaves in it, or a Redis URL that does not parse, is named',
  async (t) => {
    const bad = {
      KEYCLOAK_AUDIENCE: ['"api"', "'api'", 'api # ours', '${AUDIENCE}', '“api”'],
      KEYCLOAK_LOGOUT_CLIENTS: ['"web,mobile"', '"web","mobile"', '[web, mobile]', '""'],
      KEYCLOAK_CLIENT_SECRET: ['"hidden"'],
      KEYCLOAK_ISSUER: [`"${realm.url}"`],
      REDIS_URL: [
        'redis://:hidden%@localhost',
        'redis://us%er:hidden@localhost',
        'redis://user:123#hidden@localhost',
        '"redis://localhost"',
      ],
    }
    for (const [name, values] of Object.entries(bad)) {
      for (const value of values) {
        t.throws(
          () => readSettings({ ...env, [name]: value }),
          new RegExp(`^${name} must (?!.*hidden)`),
          value,
        )
      }
    }
    const good = {
      KEYCLOAK_AUDIENCE: "o'brien app, urn:api",
      KEYCLOAK_CLIENT_SECRET: '"half',
      REDIS_URL: 'redis://:a%25b@localhost',
      PUBLIC_URL: 'https://api.example',
    }
    t.throws(() => readSettings({ ...env, REDIS_URL: good.REDIS_URL }), /nothing uses it/)
    t.throws(
      () => readSettings({ ...env, KEYCLOAK_AUDIENCE: 'account' }),
      /KEYCLOAK_AUTHORIZED_PARTIES/,
    )
    t.match(readSettings({ ...env, ...good }), {
      ...good,
      KEYCLOAK_AUDIENCE: ["o'brien app", 'urn:api'],
    })
    t.match(
      await realmgate(['serve'], {
        env: { ...env, REDIS_URL: bad.REDIS_URL[0] },
        ownProcess: true,
      }),
      {
        code: 2,
        stderr: /^realmgate: REDIS_URL [^\n]*%25[^\n]*\n$/,
      },
    )
  },
)
