// request.realmgate.can and mayCall, held to what the routes themselves decide.
import fc from 'fast-check'
import t from 'tap'
import realmgate, { requireAccess, requireRole } from '../../../src/index.js'
import { ask, bareApp, controlClock, guardedApp, handler, outcome } from '../../support/app.js'
import { keycloakModel } from '../../support/keycloak-model.js'

const server = keycloakModel()
const realm = server.realm()
const OPEN = { config: { access: 'optional' } }
const mayCallRoute = ({ realmgate, query }) => realmgate.mayCall(query.route)
const mayCall = async (app, route, token, more, from = '/may') =>
  (await ask(app, `${from}?route=${encodeURIComponent(route)}`, token, more)).json()

const role = fc.constantFrom('A', 'B', 'C')
const alias = fc.constantFrom('acme', ({ params }) => params.org)
const plainFields = {
  role,
  anyRole: fc.array(role, { minLength: 1, maxLength: 2 }),
  scopes: fc.constant(['read']),
  anyGroup: fc.constant(['/staff']),
  organization: fc.record({ alias }),
  permissions: fc.record({ resource: alias, scope: fc.constant('view') }).map((each) => [each]),
  introspect: fc.constant(true),
}
const otherFields = {
  acr: fc.constant(['gold']),
  maxAgeSeconds: fc.constant(60),
  check: fc.constantFrom(
    () => true,
    async () => false,
    ({ roles }) => roles.length > 1,
  ),
}
function requirementOf(fields) {
  const one = fc.oneof(
    ...Object.entries(fields).map(([name, values]) => values.map((value) => ({ [name]: value }))),
  )
  const flat = fc
    .array(one, { minLength: 1, maxLength: 2 })
    .map((parts) => Object.assign({}, ...parts))
  return fc.oneof(flat, flat, fc.record({ anyOf: fc.array(flat, { minLength: 1, maxLength: 3 }) }))
}
const someTokens = fc.array(
  fc.oneof(
    { weight: 1, arbitrary: fc.constantFrom(undefined, 'junk') },
    {
      weight: 8,
      arbitrary: fc
        .record({
          user: fc.record({
            roles: fc.subarray(['A', 'B', 'C']),
            permissions: fc.subarray(['acme#view', '7#view', '007#view']),
            enabled: fc.constantFrom(true, true, true, false),
          }),
          claims: fc.record({
            scope: fc.constantFrom('', 'read'),
            groups: fc.subarray(['/staff']),
            organization: fc.subarray(['acme', '7', '007']),
            acr: fc.constantFrom('1', 'gold'),
          }),
        })
        .map(({ user, claims }) => realm.token(realm.user(user), claims)),
    },
  ),
  { minLength: 6, maxLength: 6 },
)

t.test('can agrees with the guard, and refuses nothing', async (t) => {
  let requirement
  const decisions = []
  const app = await guardedApp(
    t,
    { ...realm.options, onDecision: ({ code }) => decisions.push(code) },
    (app) => {
      const config = { access: 'public' }
      app.get('/guard/:org', { config }, (request, reply) =>
        requireAccess(requirement)(request, reply).then(() => true),
      )
      app.get('/can/:org', { config }, (request) => request.realmgate.can(requirement))
    },
  )
  const results = []
  await fc.assert(
    fc.asyncProperty(
      requirementOf({ ...plainFields, ...otherFields }),
      someTokens,
      async (drawn, tokens) => {
        requirement = drawn
        for (const token of tokens) {
          const admitted = (await ask(app, '/guard/7', token)).statusCode === 200
          decisions.length = app.logs.length = 0
          results.push((await ask(app, '/can/7', token)).json())
          if (results.at(-1) !== admitted || decisions.some(Boolean)) return false
          if (app.logs.some(({ msg }) => msg.includes('refused'))) return false
        }
      },
    ),
    { seed: 26, numRuns: 80 },
  )
  t.ok([true, false].every((value) => results.filter((result) => result === value).length > 80))
})

t.test("mayCall equals the route's decision", async (t) => {
  const requirement = requirementOf(plainFields)
  const access = fc.oneof(
    fc.constantFrom('public', 'optional', 'authenticated', 'deny'),
    requirement,
  )
  const route = fc.record(
    {
      access,
      guard: requirement,
      scopeGuard: requirement,
      hook: fc.constant('onRequest'),
      isNumeric: fc.constant(true),
    },
    { requiredKeys: [] },
  )
  const results = []
  await fc.assert(
    fc.asyncProperty(
      fc.array(route, { minLength: 3, maxLength: 3 }),
      fc.option(requirement),
      someTokens,
      async (routes, rule, tokens) => {
        const app = bareApp(t, { logger: false })
        await app.register(realmgate, {
          ...realm.options,
          rules: rule ? [{ path: '/0/**', access: rule }] : [],
        })
        app.get('/may', { config: { access: 'public' } }, mayCallRoute)
        for (const [
          index,
          { access, guard, scopeGuard, hook = 'preHandler', isNumeric },
        ] of routes.entries()) {
          const isProtected = guard || (index === 0 && rule)
          await app.register(async (scope) => {
            if (scopeGuard) scope.addHook(hook, requireAccess(scopeGuard))
            const options = {
              config:
                access && !(isProtected && ['public', 'optional'].includes(access))
                  ? { access }
                  : {},
              preHandler: guard ? requireAccess(guard) : [],
              schema: isNumeric
                ? { params: { type: 'object', properties: { org: { type: 'integer' } } } }
                : {},
            }
            scope.delete(`/${index}/:org`, options, handler)
          })
        }
        for (const token of tokens) {
          for (const call of routes.flatMap((_route, index) => [
            `DELETE /${index}/7`,
            `DELETE /${index}/007`,
          ])) {
            results.push(await mayCall(app, call, token))
            if (results.at(-1) !== ((await ask(app, call, token)).statusCode === 200)) {
              throw new Error(call)
            }
          }
        }
        await app.close()
      },
    ),
    { seed: 26, numRuns: 40 },
  )
  const admitted = results.filter(Boolean).length
  t.ok(admitted > 100 && results.length - admitted > 100, `${admitted} of ${results.length}`)
})

t.test('mayCall counts a check, a step-up and a proof as passing, and runs none', async (t) => {
  const access = {
    role: 'USER',
    check: () => t.fail(),
    acr: ['gold'],
    maxAgeSeconds: 1,
    dpop: true,
  }
  const app = await guardedApp(t, { ...realm.options, resourceUrl: 'https://api.example' }, (app) =>
    app.get('/may', OPEN, mayCallRoute).post('/refunds', { config: { access } }, handler),
  )
  const tokens = [['USER'], []].map((roles) => realm.token(realm.user({ roles })))
  t.same(
    [
      await mayCall(app, 'post /refunds', tokens[0]),
      await mayCall(app, 'POST /refunds', tokens[1]),
    ],
    [true, false],
  )
})

t.test('mayCall tells routes apart by version and host, and never guesses', async (t) => {
  const plan = {
    name: 'plan',
    storage: () => new Map(),
    deriveConstraint: ({ headers }) => headers.plan,
  }
  const app = bareApp(t, { routerOptions: { constraints: { plan } } })
  app.get('/items/early', { config: { access: 'deny' } }, handler)
  await app.register(realmgate, realm.options)
  const admins = { preHandler: requireRole('ADMIN') }
  app
    .get('/may', OPEN, mayCallRoute)
    .get('/may', { ...OPEN, constraints: { version: '2.0.0' } }, mayCallRoute)
  app.get('/items/:id', handler)
  app.get('/items/:id', { ...admins, constraints: { version: '2.0.0' } }, handler)
  app.get('/items/:id', { ...admins, constraints: { host: 'admin.example' } }, handler)
  app.get('/plans', handler).get('/plans', { ...admins, constraints: { plan: 'gold' } }, handler)
  const token = realm.token(realm.user())
  for (const headers of [{}, { 'accept-version': '2.x' }, { host: 'admin.example' }]) {
    t.equal(
      await mayCall(app, 'GET /items/7', token, { headers }),
      (await outcome(app, '/items/7', token, { headers })) === 'ok',
    )
  }
  t.equal(await mayCall(app, 'GET /items/7', token, { headers: { host: 'admin.example' } }), false)
  t.equal(await mayCall(app, 'GET /items/early', token), false)
  for (const [route, message] of [
    ['GET /nothing', /matches no route/],
    ['DELETE /items/7', /matches no route/],
    ['GET /plans', /custom constraint/],
    ['/items/7', /takes a method and a path/],
  ]) {
    t.match(await mayCall(app, route, token), { statusCode: 500, message })
  }
})

t.test('mayCall reads a URL as the router does, with semicolons and rewriteUrl', async (t) => {
  const rewriteUrl = ({ url }) => url.replace(/^\/old\//, '/admin/')
  for (const options of [{ rewriteUrl }, { routerOptions: { useSemicolonDelimiter: true } }, {}]) {
    const app = bareApp(t, options)
    await app.register(realmgate, realm.options)
    const admins = { preHandler: requireRole('ADMIN') }
    app.get('/may', OPEN, mayCallRoute).get('/:page', handler).get('/admin', admins, handler)
    app.get('/old/:id', handler).get('/admin/:id', admins, handler)
    const token = realm.token(realm.user())
    for (const path of ['/admin;x=1', '/about;x=1', '/old/7']) {
      const isAdmitted = (await outcome(app, path, token)) === 'ok'
      t.equal(
        await mayCall(app, `GET ${path}`, token),
        isAdmitted,
        `${Object.keys(options)} ${path}`,
      )
    }
  }
})

t.test('both throw the 503 when Keycloak cannot tell, and a mistake as an error', async (t) => {
  const app = await guardedApp(t, realm.options, (app) => {
    app
      .get('/may', OPEN, mayCallRoute)
      .get('/live', { config: { access: { introspect: true } } }, handler)
    app.get('/can', ({ realmgate }) => realmgate.can({ introspect: true }))
    app.get('/unsupported', { config: { access: 'public' } }, ({ realmgate }) =>
      realmgate.can({ dpop: true }),
    )
    app.get('/unset', ({ realmgate }) => realmgate.can({ role: undefined }))
    app.get(
      '/early',
      { onRequest: ({ realmgate }, _reply, done) => void realmgate.can({ role: 'A' }).catch(done) },
      handler,
    )
  })
  const token = realm.token(realm.user())
  t.match((await ask(app, '/unset', token)).json(), {
    statusCode: 500,
    message: /role is undefined/,
  })
  for (const caller of [token, undefined]) {
    t.match((await ask(app, '/unsupported', caller)).json(), {
      statusCode: 500,
      message: /can: it asks for dpop, which needs the resourceUrl option/,
    })
  }
  t.match((await ask(app, '/early', token)).json(), { statusCode: 500, message: /in a preHandler/ })
  realm.overrides.introspect = [{}, 400]
  t.teardown(() => void (realm.overrides.introspect = undefined))
  t.equal(await outcome(app, '/can', token), '503 issuer_unavailable')
  t.match(await mayCall(app, 'GET /live', token), { statusCode: 503 })
})

t.test(
  'a question leaves a public route without a principal, and reads its names anew',
  async (t) => {
    const app = await guardedApp(t, realm.options, (app) =>
      app.get('/', { config: { access: 'public' } }, async (request) => {
        const aliases = ['acme', 'beta']
        const requirement = { organization: { alias: () => aliases.shift() } }
        return [
          await request.realmgate.can(requirement),
          await request.realmgate.can(requirement),
          request.principal,
        ]
      }),
    )
    t.same((await ask(app, '/', realm.token(realm.user(), { organization: ['acme'] }))).json(), [
      true,
      false,
      null,
    ])
  },
)

t.test('on a stream, both are false once the token has expired', async (t) => {
  const clock = controlClock(t)
  let questions
  const app = await guardedApp(t, realm.options, (app) =>
    app.get('/', ({ realmgate }, reply) => {
      questions = () => Promise.all([realmgate.can({ role: 'USER' }), realmgate.mayCall('GET /')])
      reply.hijack().raw.end()
    }),
  )
  await ask(app, '/', realm.token(realm.user()))
  t.same(await questions(), [true, true])
  clock.advance(40_000)
  t.same(await questions(), [false, false])
})

t.test("a requirement's functions see what they would see in the real call", async (t) => {
  const member = { organization: { alias: ({ params }) => params.org } }
  const isUser = { check: (_principal, request) => request.requirePrincipal().hasRole('USER') }
  const byConfig = {
    permissions: [{ resource: ({ routeOptions }) => routeOptions.config.resource, scope: 'view' }],
  }
  const atHome = { organization: { alias: ({ principal }) => principal.claims.home } }
  const schema = { params: { type: 'object', properties: { org: { type: 'integer' } } } }
  const app = await guardedApp(t, realm.options, (app) => {
    const config = { access: 'public', resource: 'menu' }
    app.get('/may', { config }, mayCallRoute)
    app.get('/public', { config }, async (request) => [
      await request.realmgate.can(isUser),
      request.principal,
    ])
    app.get('/org/:org', { schema, config: { access: member } }, (request) =>
      request.realmgate.can(member),
    )
    app.get('/orders', { config: { resource: 'orders', access: byConfig } }, handler)
    app.get('/home', { config: { access: atHome } }, handler)
  })
  const [orders, menu] = ['orders#view', 'menu#view'].map((permission) =>
    realm.token(realm.user({ permissions: [permission] }), { organization: ['7'], home: '7' }),
  )
  t.equal((await ask(app, '/org/7', orders)).json(), true)
  t.strictSame((await ask(app, '/public', orders)).json(), [true, null])
  t.strictSame(
    [await mayCall(app, 'GET /orders', orders), await mayCall(app, 'GET /orders', menu)],
    [true, false],
  )
  t.equal(await mayCall(app, 'GET /home', orders), true)
})
