// Access that an app states, in a place or a form where it would not hold.
import cors from '@fastify/cors'
import httpProxy from '@fastify/http-proxy'
import { FastifyOtelInstrumentation } from '@fastify/otel'
import fastifyPlugin from 'fastify-plugin'
import t from 'tap'
import realmgate, { requireAccess, requireRole } from '../../../../src/index.js'
import {
  ask,
  bareApp,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  watchWarnings,
} from '../../../support/app.js'
import { roles, startRealm } from '../../../support/issuer.js'

const realm = await startRealm(t)
const [user, admin] = [await realm.token(roles('USER')), await realm.token(roles('ADMIN'))]
const ADMIN = { config: { access: { role: 'ADMIN' } } }
const wrapper = async (scope) => void (await scope.register(realmgate, realm.options))
const after = (plugin, options, declare) => async (scope) => {
  await scope.register(plugin, options)
  declare(scope)
}

t.test("access on a route outside the plugin's scope stops the boot", async (t) => {
  const inside = after(realmgate, realm.options, (scope) => scope.get('/inside', handler))
  const places = {
    'at the root': async (app) => (await app.register(inside)).get('/admin', ADMIN, handler),
    'before the plugin': async (app) => app.register(inside).get('/admin', ADMIN, handler),
    'in a sibling': async (app) =>
      app.register(async (sibling) => sibling.get('/admin', ADMIN, handler)).register(inside),
    'as a guard': async (app) =>
      app.register(inside).get('/admin', { preHandler: requireRole('ADMIN') }, handler),
    'with a mistake': async (app) =>
      app.register(inside).get('/admin', { config: { access: 'ADMIN' } }, handler),
    'on the not-found handler': async (app) =>
      app.register(inside).setNotFoundHandler(ADMIN, handler),
  }
  for (const [name, declare] of Object.entries(places)) {
    const app = bareApp(t)
    await t.rejects(
      declare(app).then(() => app.ready()),
      /(GET \/admin|the not-found handler): it declares access, but is outside .*fastify-plugin/,
      name,
    )
  }
})

t.test("a wrapper that leaves all of the app's routes unguarded stops the boot", async (t) => {
  const message = /^realmgate: GET \/orders: it is outside .* wrap your plugin in fastify-plugin/
  await t.rejects(bareApp(t).register(wrapper).get('/orders', handler).ready(), message)
  const routes = async (scope) => scope.get('/orders', handler)
  await t.rejects(bareApp(t).register(wrapper).register(routes).ready(), message)
})

t.test('a rule that also fits a route outside its scope stops the boot', async (t) => {
  const boot = (path, beside) => {
    const options = { ...realm.options, rules: [{ path, ...ADMIN.config }] }
    const inside = after(realmgate, options, (scope) => scope.get('/api/inside', handler))
    return bareApp(t).register(beside).register(inside).ready()
  }
  const route = (options) => async (scope) => scope.get('/api/beside', options, handler)
  const message = /GET \/api\/beside: the rule for \/api\/\*\* .* matches it, but it is outside/
  await t.rejects(boot('/api/**', route({})), message)
  await t.rejects(boot('/api/**', after(realmgate, realm.options, route({}))), message)
  await t.resolves(boot('/api/**', route({ config: { access: 'public' } })))
  await t.resolves(boot('/**', route({})))
})

t.test('a sound app boots, and draws no warning', async (t) => {
  const warnings = await watchWarnings()
  const upstream = await bareApp(t)
    .get('/*', async () => 'proxied')
    .listen({ host: '127.0.0.1', port: 0 })
  const proxy = { upstream, prefix: '/a', preHandler: requireRole('ADMIN') }
  const apps = {
    'a wrapper in fastify-plugin': (app) =>
      app.register(fastifyPlugin(async (scope) => wrapper(scope))).get('/a', ADMIN, handler),
    'an un-awaited register': (app) =>
      app
        .register(realmgate, realm.options)
        .get('/a', { preHandler: requireRole('ADMIN') }, handler),
    'cors before the plugin': (app) =>
      app
        .register(cors)
        .register(after(realmgate, realm.options, (scope) => scope.get('/a', ADMIN, handler))),
    'sibling scopes': (app) =>
      ['/a', '/b'].forEach((path) =>
        app.register(after(realmgate, realm.options, (scope) => scope.get(path, ADMIN, handler))),
      ),
    "http-proxy's preHandler": (app) =>
      app.register(realmgate, realm.options).register(httpProxy, proxy),
    'http-proxy with WebSockets': (app) =>
      app.register(realmgate, realm.options).register(httpProxy, { ...proxy, websocket: true }),
  }
  for (const [name, declare] of Object.entries(apps)) {
    const app = bareApp(t)
    declare(app)
    t.same(
      [await outcome(app, '/a', user), await outcome(app, '/a', admin)],
      ['403 role_missing', 'ok'],
      name,
    )
  }
  await t.resolves(bareApp(t).register(realmgate, realm.options).ready(), 'a worker with no routes')
  await t.resolves(
    bareApp(t)
      .register(cors)
      .register(wrapper)
      .get('/health', { config: { access: 'public' } }, handler)
      .ready(),
    'a worker with a public probe',
  )
  t.same(await warnings(), [])
})

t.test('a catch-all rule does not hide a rule that stops short', async (t) => {
  const rule = (path, access) => ({ path, access })
  const boot = (rules, options = {}) =>
    guardedApp(t, { ...realm.options, rules }, (app) =>
      app
        .get('/api', { config: { access: 'authenticated' } }, handler)
        .get('/api/orders', handler)
        .get('/api/orders/:id', options, handler),
    )
  await t.rejects(
    boot([rule('/**', 'public'), rule('/api/*', 'authenticated')]),
    /GET \/api\/orders\/:id: the rule for \/api\/\* .*so it is public. Write '\/api\/\*\*'/,
  )
  for (const rules of [
    [rule('/**', 'authenticated'), rule('/api', { role: 'ADMIN' })],
    [rule('/api/**', { role: 'USER' }), rule('/api/*', { role: 'ADMIN' })],
  ]) {
    await t.rejects(boot(rules), /\/api\/orders\/:id: .* does not match it/, JSON.stringify(rules))
  }
  for (const [rules, options] of [
    [[rule('/**', 'authenticated'), rule('/api/*', 'authenticated')]],
    [[rule('/api/**', 'authenticated'), rule('/api', { role: 'ADMIN' })]],
    [[rule('/**', 'public'), rule('/api/*', 'authenticated'), rule('/api/orders/*', 'public')]],
    [[rule('/**', 'public'), rule('/api/*', 'authenticated')], { config: { access: 'public' } }],
  ]) {
    await t.resolves(boot(rules, options), `nothing is lost: ${JSON.stringify(rules)}`)
  }
})

t.test('a rule for what lies beneath a route, and not for the route, stops the boot', async (t) => {
  const rules = [{ path: '/admin/*', ...ADMIN.config }]
  await t.rejects(
    guardedApp(t, { ...realm.options, rules }, (app) =>
      app.get('/admin', handler).get('/admin/:id', handler),
    ),
    /GET \/admin: .* does not match it.*Write '\/admin\/\*\*'/,
  )
})

t.test("a mistake in a scope's guard or in the not-found handler stops the boot", async (t) => {
  for (const [declare, message] of [
    [(app) => app.addHook('preHandler', requireAccess({ dpop: true })), /GET \/: it asks for dpop/],
    [
      (app) => app.setNotFoundHandler({ config: { access: { rol: 'A' } } }, handler),
      /the not-found handler: .*"rol"/,
    ],
  ]) {
    await t.rejects(
      guardedApp(t, realm.options, (app) => declare(app).get('/', handler)),
      message,
    )
  }
})

t.test(
  'a guard in the place of access is named, and so is a rule that denies more than was meant',
  async (t) => {
    const booting = guardedApp(t, realm.options, (app) =>
      app.get('/', { config: { access: requireRole('ADMIN') } }, handler),
    )
    await t.rejects(booting, /but is a function. A guard belongs in preHandler/)
    const app = await guardedApp(t, {
      ...realm.options,
      rules: [
        { path: '/', ...ADMIN.config },
        { path: '/**', access: 'deny' },
      ],
    })
    t.match(
      [await outcome(app, '/', admin), lastRefusal(app).hint],
      ['403 access_denied', "use defaultAccess: 'deny'"],
    )
  },
)

t.test('a protection in a place where nothing reads it stops the boot', async (t) => {
  const access = { role: 'ADMIN' }
  const guard = requireRole('ADMIN')
  const misplaced = {
    access: { access },
    'config.acess': { config: { acess: access } },
    'config.Access': { config: { Access: 'deny' } },
    prehandler: { prehandler: guard },
    beforeHandler: { beforeHandler: [guard] },
    onResponse: { onResponse: guard },
  }
  for (const [place, options] of Object.entries(misplaced)) {
    const booting = guardedApp(t, realm.options, (app) => app.get('/admin', options, handler))
    await t.rejects(booting, new RegExp(`GET /admin: (the guard in )?${place} `), place)
  }
})

t.test(
  "what the app may read itself stops the boot, until the route's access is stated",
  async (t) => {
    const boot = (options) => guardedApp(t, realm.options, (app) => app.get('/x', options, handler))
    for (const options of [
      { access: 'public' },
      { access: 'authenticated' },
      { access: 'staff' },
      { schema: ADMIN.config },
      { options: ADMIN },
      { config: { auth: { role: 'ADMIN' } } },
      { config: { roles: ['ADMIN'] } },
      { config: { preHandler: requireRole('ADMIN') } },
    ]) {
      await t.rejects(
        boot(options),
        /^realmgate: GET \/x: .*(is ignored|is not run)/,
        JSON.stringify(options),
      )
      await t.resolves(boot({ ...options, config: { ...options.config, access: 'authenticated' } }))
    }
    for (const options of [
      ADMIN,
      ADMIN.config,
      { preHandler: requireRole('ADMIN') },
      { config: { roles: ['ADMIN'] } },
    ]) {
      const register = (routeOptions) =>
        guardedApp(t, realm.options, (app) =>
          app.register(
            async (scope) =>
              scope
                .get('/own', { config: { access: { role: 'ADMIN' } } }, handler)
                .get('/x', routeOptions, handler),
            {
              prefix: '/admin',
              ...options,
            },
          ),
        )
      await t.rejects(register({}), /\/admin\/x: its plugin was registered with access or a guard/)
      await t.resolves(register({ config: { access: 'authenticated' } }))
    }
  },
)

t.test("an app's own onRoute hook may move access to its place", async (t) => {
  const warnings = await watchWarnings()
  const app = await guardedApp(t, realm.options, (app) => {
    app.addHook('onRoute', (route) => void Object.assign(route.config, { access: route.access }))
    app.get('/x', { access: { role: 'ADMIN' } }, handler)
  })
  t.same(
    [await outcome(app, '/x', user), await outcome(app, '/x', admin), await warnings()],
    ['403 role_missing', 'ok', []],
  )
})

t.test('a guard takes one argument, but can be mapped over a list', async (t) => {
  t.throws(() => requireRole('USER', 'ADMIN'), /requireRole takes one role.*anyRole.*allRoles/)
  t.throws(() => requireRole('USER', ['ADMIN']), /takes one role/)
  t.throws(() => requireRole({ routeOptions: {} }, {}, () => {}), /without being called/)
  t.throws(() => requireRole('USER', 'ADMIN', { client: 'c', name: 'n' }), /takes one role/)
  t.throws(
    () => requireAccess({ role: 'USER' }, { role: 'ADMIN' }),
    /requireAccess takes one requirement/,
  )
  const app = await guardedApp(t, realm.options, (app) => {
    app.get('/roles', { preHandler: ['USER', 'ADMIN'].map(requireRole) }, handler)
    app.get(
      '/set',
      { preHandler: Array.from(new Set([{ role: 'USER' }, { role: 'ADMIN' }]), requireAccess) },
      handler,
    )
  })
  for (const path of ['/roles', '/set']) {
    t.same(
      [
        await outcome(app, path, user),
        await outcome(app, path, realm.token(roles('USER', 'ADMIN'))),
      ],
      ['403 role_missing', 'ok'],
    )
  }
})

for (const order of ['before', 'after']) {
  t.test(
    `guards that @fastify/otel wraps, registered ${order} the plugin, are listed and judged early`,
    async (t) => {
      const app = bareApp(t)
      let checks = 0
      const steps = [
        () => app.register(new FastifyOtelInstrumentation().plugin()),
        () => app.register(realmgate, { ...realm.options, defaultAccess: 'deny' }),
      ]
      for (const step of order === 'before' ? steps : steps.reverse()) await step()
      app.post('/admin', { preHandler: requireRole('ADMIN') }, handler).get('/forgotten', handler)
      app.register(async (scope) =>
        scope.get(
          '/own',
          { preHandler: [requireAccess({ check: () => ++checks === 1 })] },
          handler,
        ),
      )
      const junk = { payload: '{', headers: { 'content-type': 'application/json' } }
      t.same(
        [
          await outcome(app, 'POST /admin', admin),
          await outcome(app, 'POST /admin', user, junk),
          await outcome(app, '/forgotten', admin),
        ],
        ['ok', '403 role_missing', '403 access_denied'],
      )
      t.same(
        [await outcome(app, '/own', user), await outcome(app, '/own', user), checks],
        ['ok', '403 access_denied', 2],
      )
      t.match(app.realmgate.routes()[0], {
        path: '/admin',
        access: [{ role: 'ADMIN' }],
        sources: [{ from: 'guard' }],
      })
    },
  )
}

t.test('a guard that an onRoute hook takes away no longer opens its route', async (t) => {
  const app = await guardedApp(t, { ...realm.options, defaultAccess: 'deny' }, (app) => {
    app.addHook('onRoute', (route) => void (route.preHandler = []))
    app.get('/', { preHandler: requireRole('ADMIN') }, handler)
  })
  t.equal((await ask(app, '/', admin)).statusCode, 403)
})

t.test(
  'a route under a prefix that is declared before the plugin is listed once for each path',
  async (t) => {
    const app = bareApp(t).register(async (scope) => scope.post('/', handler), { prefix: '/z' })
    await app.register(realmgate, realm.options).ready()
    t.same(
      app.realmgate
        .routes()
        .map(({ path }) => path)
        .sort(),
      ['/z', '/z/'],
    )
  },
)
