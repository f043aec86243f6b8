import cors from '@fastify/cors'
import t from 'tap'
import { requireAccess, requireRole } from '../../../src/index.js'
import { guardedApp, handler, outcome } from '../../support/app.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const ADMIN = { role: 'ADMIN' }
const access = (value) => ({ config: { access: value } })

/** `routes` maps `'[METHOD ]/path'` to its options. */
const build = (t, rules, routes, options = realm.options, serverOptions = {}) =>
  guardedApp(
    t,
    { ...options, rules },
    (app) => {
      for (const [route, more] of Object.entries(routes)) {
        const [url, method = 'GET'] = route.split(' ').reverse()
        app.route({ method, url, handler, ...more })
      }
    },
    serverOptions,
  )

const table = (app) =>
  Object.fromEntries(
    app.realmgate.routes().map(({ method, path, access }) => [`${method} ${path}`, access]),
  )

t.test('which routes a pattern reaches', async (t) => {
  const cases = [
    [
      '/admin/**',
      ['/admin', '/admin/', '/admin/a/b', '/admin/:id', '/admin/x/*'],
      ['/administrator', '/Admin/a', '/x/admin'],
    ],
    ['/a/*/c', ['/a/b/c', '/a/:id/c'], ['/a/c', '/a/b/b/c']],
    ['/**/edit', ['/edit', '/a/:id/edit'], ['/edits']],
    ['/users/:id/**', ['/users/:userId', '/users/:name/posts'], ['/users']],
    ['/files/*', ['/files/*', '/files/a'], ['/file']],
    ['/o/**', ['/o/:id?'], ['/:id(^\\d+$)']],
    ['/v1/jobs::run', ['/v1/jobs::run'], ['/v1/jobs']],
  ]
  for (const [path, inside, outside] of cases) {
    const found = table(
      await build(
        t,
        [{ path, access: ADMIN }],
        Object.fromEntries([...inside, ...outside].map((route) => [route, {}])),
      ),
    )
    t.strictSame(
      [...inside, ...outside].map((route) => found[`GET ${route}`]),
      [...inside.map(() => [ADMIN]), ...outside.map(() => 'authenticated')],
      path,
    )
  }
})

t.test('with a router that ignores case, rules do too', async (t) => {
  const app = await build(
    t,
    [{ path: '/admin/**', access: ADMIN }],
    { '/Admin/x': {} },
    realm.options,
    {
      routerOptions: { caseSensitive: false },
    },
  )
  t.equal(await outcome(app, '/aDMIN/x', realm.token()), '403 role_missing')
})

t.test('all that reach a route hold, and routes() says where each came from', async (t) => {
  const rules = [
    { path: '/**', access: 'public' },
    { path: '/a/**', access: { role: 'A' } },
    { path: '/a/b', methods: ['get'], access: { role: 'B' } },
  ]
  const app = await build(t, rules, {
    '/a/b': { ...access({ role: 'C' }), preHandler: requireRole('D') },
    'POST /a/b': {},
    '/z': {},
  })
  t.strictSame(app.realmgate.routes()[0], {
    method: 'GET',
    path: '/a/b',
    access: [{ role: 'C' }, { role: 'D' }, { role: 'B' }, { role: 'A' }],
    sources: [
      { from: 'config', access: { role: 'C' } },
      { from: 'guard', access: { role: 'D' } },
      { from: 'rule', path: '/a/b', methods: ['GET'], access: { role: 'B' } },
      { from: 'rule', path: '/a/**', access: { role: 'A' } },
      { from: 'rule', path: '/**', access: 'public' },
    ],
  })
  t.has(table(app), {
    'HEAD /a/b': table(app)['GET /a/b'],
    'POST /a/b': [{ role: 'A' }],
    'GET /z': 'public',
  })
  const all = ['A', 'B', 'C', 'D']
  t.equal(await outcome(app, '/a/b', realm.token(roles(...all))), 'ok')
  for (const lacking of all) {
    t.equal(
      await outcome(app, '/a/b', realm.token(roles(...all.filter((role) => role !== lacking)))),
      '403 role_missing',
    )
  }
  t.throws(
    () => (app.realmgate.routes()[0].access[0].role = 'X'),
    TypeError,
    'the list cannot change what is enforced',
  )
})

t.test('override drops the less specific rules, and nothing else', async (t) => {
  const rules = [
    { path: '/admin/**', access: ADMIN },
    { path: '/admin/login', access: 'public', override: true },
    { path: '/admin/reports/**', access: { role: 'AUDITOR' }, override: true },
    { path: '/admin/reports/**', methods: ['GET'], access: 'authenticated', override: true },
    { path: '/admin/reports/secret', access: { role: 'BOSS' } },
  ]
  const routes = {
    '/admin/x': {},
    '/admin/login': {},
    '/admin/reports/a': {},
    'PUT /admin/reports/a': { preHandler: requireRole('WRITER') },
    '/admin/reports/secret': {},
  }
  t.hasStrict(table(await build(t, rules, routes)), {
    'GET /admin/x': [ADMIN],
    'GET /admin/login': 'public',
    'GET /admin/reports/a': 'authenticated',
    'PUT /admin/reports/a': [{ role: 'WRITER' }, { role: 'AUDITOR' }],
    'GET /admin/reports/secret': [{ role: 'BOSS' }],
  })
})

const two = { realms: [realm.options, realm.server.realm('two').options] }
const tenants = { tenants: { baseUrl: realm.server.baseUrl, resolve: () => undefined } }

t.test('each mistake stops the boot, naming route, rule and fix', async (t) => {
  const admin = { path: '/admin/**', access: ADMIN }
  const cases = [
    [
      [],
      { '/a': access({}) },
      "GET /a: config.access is empty: name what is required, or use 'authenticated'",
    ],
    [
      [],
      { '/a': access({ roles: ['A'] }) },
      /GET \/a: config.access has the unknown field "roles"; the known ones are role, anyRole/,
    ],
    [[], { '/a': access({ role: '' }) }, 'GET /a: config.access.role must not be empty'],
    [[], { '/a': access({ allRoles: [] }) }, 'GET /a: config.access.allRoles must not be empty'],
    [
      [],
      { '/a': access({ role: undefined, scopes: ['x'] }) },
      'GET /a: config.access.role is undefined',
    ],
    [[], { '/a': access({ anyOf: [{}] }) }, 'GET /a: config.access.anyOf[0] is empty'],
    [[], { '/a': access({ scopes: ['a "b"'] }) }, 'config.access.scopes[0] must be one word'],
    [
      [],
      { '/a': access('ADMIN') },
      /GET \/a: config.access must be 'public'.*\{ role: 'ADMIN' \}, but is "ADMIN"/,
    ],
    [[], { '/a': access(undefined) }, /GET \/a: config.access must be .* but is nothing/],
    [
      [{ path: 'admin/**', access: ADMIN }],
      {},
      'rules[0].path must start with a slash: write "/admin/**"',
    ],
    [
      [{ path: '/admin**', access: ADMIN }],
      {},
      /rules\[0\].path has \*\* inside a segment.*"\/admin\/\*\*"/,
    ],
    [[{ path: '/a' }], {}, 'rules[0] (/a): access must be'],
    [[{ ...admin, method: 'GET' }], {}, 'rules[0] has the unknown field "method"'],
    [[{ ...admin, methods: [] }], {}, 'rules[0].methods must not be empty'],
    [[{ ...admin, methods: ['FETCH'] }], {}, 'rules[0].methods[0] is not an HTTP method'],
    [
      [admin],
      { '/admn/x': {} },
      /the rule for \/admin\/\*\* \(role ADMIN\) matches no route.*Correct the path/,
    ],
    [
      [{ ...admin, methods: ['POST'] }],
      { '/admin/x': {} },
      /rule for POST \/admin\/\*\* .* matches no route. The path matches, but not with those methods/,
    ],
    [
      [{ path: '/assets', access: 'public' }],
      { '/assets/a.js': {} },
      /matches no route. To match the routes under it, write '\/assets\/\*\*'/,
    ],
    [
      [admin],
      { '/admin/x': access('public') },
      /GET \/admin\/x: config.access is 'public', but the rule for \/admin\/\*\* .*\{ path: '\/admin\/x', access: 'public', override: true \}/,
    ],
    [
      [],
      { '/a': { ...access('optional'), preHandler: requireRole('A') } },
      "GET /a: config.access is 'optional', but a guard protects it (role A). Remove one of the two.",
    ],
    [
      [admin, { path: '/admin/x', access: 'public' }],
      { '/admin/x': {} },
      /GET \/admin\/x: the rule for \/admin\/x \(public\) opens it, but the rule for \/admin\/\*\* .* add override: true/,
    ],
    [
      [admin, { ...admin, access: 'public', override: true }],
      { '/admin/x': {} },
      /GET \/admin\/x: .* equally specific/,
    ],
    [
      [{ path: '/a', access: 'public' }],
      { '/a': { preHandler: requireRole('A') } },
      /GET \/a: the rule for \/a \(public\) opens it, but its own guard/,
    ],
    [
      [{ path: '/admin', access: ADMIN }],
      { '/admin': {}, '/admin/x': {} },
      /GET \/admin\/x: the rule for \/admin \(role ADMIN\) does not match it.*Write '\/admin\/\*\*'/,
    ],
    [
      [{ path: '/admin/*', access: ADMIN }],
      { '/admin/x': {}, '/admin/x/y': {} },
      /GET \/admin\/x\/y: .* does not match it.*Write '\/admin\/\*\*'/,
    ],
    [
      [admin],
      { '/admin/x': {}, '/:section/y': {} },
      /GET \/:section\/y: it serves URLs both inside and outside the rule for \/admin\/\*\*.*exactly '\/:section\/y'/,
    ],
    [
      [admin],
      { '/admin/x': {}, '/adm*': {} },
      /GET \/adm\*: it serves URLs both inside and outside/,
    ],
    [
      [admin, { path: '/**', access: 'public' }],
      { '/admin/x': {}, '/*': {} },
      /GET \/\*: it serves URLs both inside and outside.*wildcard: false/,
    ],
    [
      [{ path: '/o/*', access: ADMIN }],
      { '/o/a': {}, '/o/:id?': {} },
      /GET \/o\/:id\?: it serves URLs both inside and outside/,
    ],
    [
      [{ path: '/r/pay', access: ADMIN }],
      { '/r/pay/': {}, '/r/:name': {} },
      /GET \/r\/:name: it serves URLs both inside and outside/,
    ],
    [
      [{ path: '/r/pay', access: ADMIN }],
      { '/r/pay': {}, '/r/*': {} },
      /GET \/r\/\*: it serves URLs both inside and outside/,
    ],
    [
      [admin],
      { '/admin/x': {}, 'OPTIONS *': {} },
      /OPTIONS \*: it serves URLs both inside and outside/,
    ],
    [
      [{ path: '/**', access: { issuer: 'any', scopes: ['api'] } }],
      { '/a': { preHandler: requireRole('SUPER_ADMIN') } },
      /GET \/a: .*names no issuer/,
      tenants,
    ],
    [
      [],
      { '/a': { preHandler: requireRole('SUPER_ADMIN') } },
      /GET \/a: it asks for role SUPER_ADMIN and names no issuer.*issuer: 'any'/,
      two,
    ],
    [
      [],
      { '/a': access({ anyGroup: ['/g'] }) },
      /GET \/a: it asks for group \/g and names no issuer/,
      tenants,
    ],
    [
      [{ path: '/a', access: { scopes: ['s'] } }],
      { '/a': {} },
      /GET \/a: it asks for scope s and names no issuer/,
      two,
    ],
    [
      [],
      { '/a': access({ anyOf: [{ issuer: realm.url, role: 'A' }, { role: 'B' }] }) },
      /names no issuer/,
      two,
    ],
    [
      [],
      { '/a': access({ issuer: 'https://id.example/realms/x' }) },
      /GET \/a: it names the issuer https:\/\/id.example\/realms\/x, which is not among the trusted/,
    ],
    [
      [],
      { '/a': access({}), '/b': access({}) },
      /have mistakes:\n- GET \/a: [^\n]*\n- GET \/b: [^\n]*$/,
    ],
  ]
  for (const [rules, routes, message, options] of cases) {
    await t.rejects(build(t, rules, routes, options), { message }, String(message))
  }
  t.throws(() => requireRole(undefined), {
    name: 'TypeError',
    message: 'requireRole.role is undefined',
  })
  t.throws(() => requireAccess('public'), {
    name: 'TypeError',
    message: 'requireAccess must be an object',
  })
})

t.test('each fix lets it boot', async (t) => {
  const admin = { path: '/admin/**', access: ADMIN }
  const cases = [
    [
      [admin, { path: '/admin/x', access: 'public', override: true }],
      { '/admin/x': access('public') },
      'GET /admin/x',
      'public',
    ],
    [
      [{ path: '/admin', access: ADMIN }],
      { '/admin': {}, '/admin/x': access('authenticated') },
      'GET /admin/x',
      'authenticated',
    ],
    [[admin], { '/admin/x': {}, '/:section/y': access('public') }, 'GET /:section/y', 'public'],
    [
      [admin, { path: '/:any/y', access: 'optional' }],
      { '/admin/x': {}, '/:section/y': {} },
      'GET /:section/y',
      'optional',
    ],
    [
      [{ path: '/users/all', access: ADMIN }],
      { '/users/all': {}, '/users/:id': {} },
      'GET /users/:id',
      'authenticated',
    ],
    [
      [{ path: '/a', access: 'public' }],
      { '/a': {}, 'POST /a': { preHandler: requireRole('ADMIN') } },
      'POST /a',
      [ADMIN],
    ],
    [
      [{ path: '/a', access: { issuer: 'any' } }],
      { '/a': { preHandler: requireRole('ADMIN') } },
      'GET /a',
      [ADMIN, { issuer: 'any' }],
      two,
    ],
    [
      [{ path: '/a', access: { issuer: realm.url } }],
      { '/a': { preHandler: requireRole('ADMIN') } },
      'GET /a',
      [ADMIN, { issuer: realm.url }],
      two,
    ],
  ]
  for (const [rules, routes, route, expected, options] of cases) {
    t.strictSame(table(await build(t, rules, routes, options))[route], expected)
  }
  await t.resolves(
    guardedApp(t, { ...realm.options, rules: [admin] }, async (app) =>
      (await app.register(cors)).get('/admin/x', handler),
    ),
    'the OPTIONS * of CORS is exempt',
  )
})
