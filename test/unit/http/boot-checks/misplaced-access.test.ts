// Access that an app states, in a place or a form where it would not hold.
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

t.test(
  "a route with access that is declared after the plugin, but outside the plugin's scope, stops the boot",
  async (t) => {
    const places = {
      'at the root': async (app) => (await app.register(wrapper)).get('/admin', ADMIN, handler),
      'beside config': async (app) =>
        (await app.register(wrapper)).get('/admin', ADMIN.config, handler),
      'in a sibling': async (app) =>
        app.register(wrapper).register(async (sibling) => sibling.get('/admin', ADMIN, handler)),
      'in a parent': async (app) =>
        app.register(after(wrapper, {}, (parent) => parent.get('/admin', ADMIN, handler))),
    }
    for (const [name, declare] of Object.entries(places)) {
      const app = bareApp(t)
      await t.rejects(
        declare(app).then(() => app.ready()),
        /GET \/admin: it declares access, but is outside .*fastify-plugin/,
        name,
      )
    }
  },
)

t.test('one that the boot cannot see refuses every request, and warns', async (t) => {
  const warnings = await watchWarnings()
  const app = bareApp(t)
  app.register(async (sibling) =>
    sibling.get('/sibling', { config: { access: 'authenticated' } }, handler),
  )
  app.register(wrapper)
  app.get('/admin', ADMIN, handler).get('/open', handler)
  app.get('/gone', (_request, reply) => reply.callNotFound()).setNotFoundHandler(ADMIN, handler)
  for (const path of ['/admin', '/sibling', '/gone', '/unmatched']) {
    t.same(
      [await outcome(app, path), await outcome(app, path, admin)],
      Array(2).fill('403 access_denied'),
      path,
    )
  }
  t.equal(await outcome(app, '/open'), 'ok')
  t.match(await warnings(), [
    /^REALMGATE_NO_ROUTES .*fastify-plugin/,
    /^REALMGATE_ACCESS_MISTAKE \/admin has config.access/,
  ])
})

t.test('outside the scope, what the app may mean boots and answers as it did', async (t) => {
  const warnings = await watchWarnings()
  const app = bareApp(t)
  const rules = [{ path: '/api/**', access: { role: 'ADMIN' } }]
  await app.register(
    after(realmgate, { ...realm.options, rules }, (scope) => scope.get('/api/inside', handler)),
  )
  app.get('/theirs', { config: { access: 'staff' } }, handler).get('/api/beside', handler)
  app.get('/api/health', { config: { access: 'public' } }, handler).get('/plain', handler)
  for (const path of ['/theirs', '/api/beside', '/api/health', '/plain']) {
    t.equal(await outcome(app, path), 'ok', path)
  }
  const found = await warnings()
  t.match(found, [
    /^REALMGATE_ACCESS_IGNORED GET \/theirs/,
    /^REALMGATE_RULE_TOO_NARROW GET \/api\/beside/,
  ])
  t.equal(found.length, 2)
})

t.test('a sound set-up draws no warning', async (t) => {
  const warnings = await watchWarnings()
  const apps = [bareApp(t), bareApp(t), bareApp(t)]
  await apps[0].register(fastifyPlugin(async (scope) => wrapper(scope)))
  apps[0].get('/a', ADMIN, handler)
  apps[1].register(realmgate, realm.options).get('/a', ADMIN, handler)
  for (const path of ['/a', '/b']) {
    apps[2].register(after(realmgate, realm.options, (scope) => scope.get(path, ADMIN, handler)))
  }
  for (const app of apps) {
    t.same(
      [await outcome(app, '/a', user), await outcome(app, '/a', admin)],
      ['403 role_missing', 'ok'],
    )
  }
  t.same(await warnings(), [])
})

t.test('a catch-all rule does not hide a rule that stops short', async (t) => {
  const rule = (path, access) => ({ path, access })
  const warned = async (rules, options = {}) => {
    const warnings = await watchWarnings()
    const app = await guardedApp(t, { ...realm.options, rules }, (app) =>
      app
        .get('/api', { config: { access: 'authenticated' } }, handler)
        .get('/api/orders', handler)
        .get('/api/orders/:id', options, handler),
    )
    return [await outcome(app, '/api/orders/1'), ...(await warnings())]
  }
  t.match(await warned([rule('/**', 'public'), rule('/api/*', 'authenticated')]), [
    'ok',
    /^REALMGATE_RULE_TOO_NARROW \/api\/orders\/:id is not matched by the rule for \/api\/\* .*so it is public. Write '\/api\/\*\*'/,
  ])
  for (const rules of [
    [rule('/**', 'authenticated'), rule('/api', { role: 'ADMIN' })],
    [rule('/api/**', { role: 'USER' }), rule('/api/*', { role: 'ADMIN' })],
  ]) {
    t.match(
      (await warned(rules)).at(-1),
      /^REALMGATE_RULE_TOO_NARROW \/api\/orders\/:id/,
      JSON.stringify(rules),
    )
  }
  for (const [rules, options] of [
    [[rule('/**', 'authenticated'), rule('/api/*', 'authenticated')]],
    [[rule('/api/**', 'authenticated'), rule('/api', { role: 'ADMIN' })]],
    [[rule('/**', 'public'), rule('/api/*', 'authenticated'), rule('/api/orders/*', 'public')]],
    [[rule('/**', 'public'), rule('/api/*', 'authenticated')], { config: { access: 'public' } }],
  ]) {
    t.equal((await warned(rules, options)).length, 1, `nothing is lost: ${JSON.stringify(rules)}`)
  }
})

t.test(
  'a rule for what lies beneath a route, and not for the route itself, draws a warning',
  async (t) => {
    const warnings = await watchWarnings()
    const rules = [{ path: '/admin/*', ...ADMIN.config }]
    await guardedApp(t, { ...realm.options, rules }, (app) =>
      app.get('/admin', handler).get('/admin/:id', handler),
    )
    t.match(await warnings(), [
      /^REALMGATE_RULE_TOO_NARROW \/admin is not matched .*Write '\/admin\/\*\*'/,
    ])
  },
)

t.test(
  'a guard outside the scope, and a route that the boot cannot look at, draw a warning',
  async (t) => {
    const warnings = await watchWarnings()
    const outside = bareApp(t)
    await outside.register(after(realmgate, realm.options, (scope) => scope.get('/me', handler)))
    await outside.get('/admin', { preHandler: requireRole('ADMIN') }, handler).ready()
    await ask(
      bareApp(t).register(realmgate, realm.options).get('/early', ADMIN.config, handler),
      '/early',
    )
    t.match(await warnings(), [
      /^REALMGATE_ACCESS_MISTAKE GET \/admin has a guard/,
      /^REALMGATE_ROUTE_UNLISTED \/early/,
    ])
  },
)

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

t.test('where nobody gets past it, or the app may read it itself, it is a warning', async (t) => {
  const cases = [
    [{ access: 'public' }, '401 token_missing'],
    [{ access: 'authenticated' }, '401 token_missing'],
    [{ access: 'staff' }, '401 token_missing'],
    [{ schema: ADMIN.config }, '401 token_missing'],
    [{ options: ADMIN }, '401 token_missing'],
    [{ config: { auth: { role: 'ADMIN' } } }, '401 token_missing'],
    [{ config: { roles: ['ADMIN'] } }, '401 token_missing'],
    [{ config: { preHandler: requireRole('ADMIN') } }, '401 token_missing'],
  ]
  for (const [options, expected] of cases) {
    const warnings = await watchWarnings()
    const app = await guardedApp(t, realm.options, (app) => app.get('/x', options, handler))
    t.match(
      [await outcome(app, '/x'), await outcome(app, '/x', user), ...(await warnings())],
      [expected, 'ok', /^REALMGATE_ACCESS_IGNORED \/x: /],
    )
  }
  const warnings = await watchWarnings()
  await guardedApp(t, realm.options, (app) =>
    app.register(async (scope) => scope.get('/x', handler), { prefix: '/admin', ...ADMIN }),
  )
  t.match(await warnings(), [
    /^REALMGATE_ACCESS_IGNORED \/admin\/x: its plugin was registered with access/,
  ])
})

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
