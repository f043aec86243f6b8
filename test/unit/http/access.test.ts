import t from 'tap'
import realmgate, { requireAccess, requireRole } from '../../../src/index.js'
import { ask, bareApp, guardedApp, handler, outcome } from '../../support/app.js'
import { roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const [user, admin, expired] = await Promise.all(
  [roles('USER'), roles('ADMIN', 'USER'), { exp: 1 }].map((claims) => realm.token(claims)),
)
const access = (value) => ({ config: { access: value } })

async function outcomes(app, route, tokens = [undefined, expired, user, admin], more = {}) {
  const found = []
  for (const token of tokens) found.push(await outcome(app, route, token, more))
  return found
}
const ADMIN_ONLY = ['401 token_missing', '401 token_expired', '403 role_missing', 'ok']

t.test('each keyword, and the default', async (t) => {
  const app = await guardedApp(t, realm.options, (app) => {
    for (const keyword of ['public', 'optional', 'authenticated', 'deny']) {
      app.get(`/${keyword}`, access(keyword), handler)
    }
    app.get('/silent', handler)
    app.get('/asks', access('optional'), async (request) => [
      request.requirePrincipal().subject,
      request.accessToken,
    ])
  })
  const signedIn = ['401 token_missing', '401 token_expired', 'ok', 'ok']
  t.same(await outcomes(app, '/public'), ['ok', 'ok', 'ok', 'ok'])
  t.same(await outcomes(app, '/optional'), ['ok', '401 token_expired', 'ok', 'ok'])
  t.same(await outcomes(app, '/authenticated'), signedIn)
  t.same(await outcomes(app, '/silent'), signedIn)
  t.equal((await ask(app, 'HEAD /silent')).statusCode, 401)
  t.same(await outcomes(app, '/deny'), Array(4).fill('403 access_denied'))
  t.same(await outcomes(app, '/no-such-route', [undefined, user]), ['401 token_missing', '404'])
  t.equal((await ask(app, '/public', user)).json().principal, null)
  t.equal((await ask(app, '/optional')).json().principal, null)
  t.same((await ask(app, '/asks', user)).json(), ['subject-1', user])
  t.match(await ask(app, '/asks'), {
    statusCode: 401,
    headers: { 'www-authenticate': 'Bearer realm="api"' },
  })
})

t.test('defaultAccess covers silent routes and unmatched URLs', async (t) => {
  const [open, shut] = [
    await guardedApp(t, { ...realm.options, defaultAccess: 'public' }),
    await guardedApp(t, { ...realm.options, defaultAccess: 'deny' }),
  ]
  t.same([await outcome(open, '/'), await outcome(open, '/x')], ['ok', '404'])
  t.same(
    [await outcome(shut, '/', admin), await outcome(shut, '/x', admin)],
    ['403 access_denied', '403 access_denied'],
  )
})

t.test('each field of a requirement', async (t) => {
  const client = { client: 'shop', name: 'edit' }
  const cases = [
    [
      { role: client },
      { resource_access: { shop: { roles: ['edit'] } } },
      { ...roles('edit'), resource_access: { other: { roles: ['edit'] } } },
      'role_missing',
    ],
    [
      { role: 'ADMIN' },
      roles('ADMIN'),
      { ...roles('admin'), resource_access: { api: { roles: ['ADMIN'] } } },
      'role_missing',
    ],
    [{ anyRole: ['A', 'B'] }, roles('B'), roles('C'), 'role_missing'],
    [{ allRoles: ['A', 'B'] }, roles('B', 'A'), roles('A'), 'role_missing'],
    [
      { scopes: ['read', 'write'] },
      { scope: 'write read' },
      { scope: 'read write:all' },
      'scope_missing',
    ],
    [
      { anyGroup: ['/staff', '/ops'] },
      { groups: ['/ops'] },
      { groups: ['/staff/night'] },
      'group_missing',
    ],
    [{ role: 'A', scopes: ['x'] }, { ...roles('A'), scope: 'x' }, roles('A'), 'scope_missing'],
    [
      { anyOf: [{ role: 'A' }, { role: 'B', scopes: ['x'] }] },
      { ...roles('B'), scope: 'x' },
      roles('B'),
      'access_denied',
    ],
    [
      { anyOf: [{ role: 'A' }, { anyOf: [{ role: 'B' }] }] },
      roles('B'),
      roles('C'),
      'role_missing',
    ],
  ]
  const app = await guardedApp(t, realm.options, (app) =>
    cases.forEach(([requirement], index) => {
      app.get(`/config/${index}`, access(requirement), handler)
      app.get(`/guard/${index}`, { preHandler: requireAccess(requirement) }, handler)
    }),
  )
  for (const [index, [requirement, good, bad, code]] of cases.entries()) {
    for (const way of ['config', 'guard']) {
      t.same(
        await outcomes(app, `/${way}/${index}`, [realm.token(good), realm.token(bad)]),
        ['ok', `403 ${code}`],
        `${way} ${JSON.stringify(requirement)}`,
      )
    }
  }
  t.equal(
    (await ask(app, '/config/4', user)).headers['www-authenticate'],
    'Bearer realm="api", error="insufficient_scope", error_description="A required scope is missing", scope="read write"',
  )
})

t.test('a check serves "my own profile, or any if I am an admin"', async (t) => {
  let calls = 0
  const own = {
    anyOf: [
      { role: 'ADMIN' },
      { check: async (principal, request) => (calls++, principal.subject === request.params.id) },
    ],
  }
  const app = await guardedApp(
    t,
    { ...realm.options, rules: [{ path: '/rule/*', access: own }] },
    (app) => {
      app.get('/config/:id', access(own), handler)
      app.get('/guard/:id', { preHandler: requireAccess(own) }, handler)
      app.get('/rule/:id', handler)
    },
  )
  for (const way of ['config', 'guard', 'rule']) {
    calls = 0
    t.same(await outcomes(app, `/${way}/subject-1`), [
      '401 token_missing',
      '401 token_expired',
      'ok',
      'ok',
    ])
    t.same(await outcomes(app, `/${way}/other`, [user, admin]), ['403 access_denied', 'ok'])
    t.equal(calls, 2, 'once for each request that needs it')
  }
})

t.test('only true admits', async (t) => {
  const checks = [() => 1, () => 'true', () => undefined, async () => ({})]
  const app = await guardedApp(t, realm.options, (app) =>
    checks.forEach((check, index) => app.get(`/${index}`, access({ check }), handler)),
  )
  for (const index of checks.keys()) {
    t.equal(await outcome(app, `/${index}`, admin), '403 access_denied', String(checks[index]))
  }
})

t.test('a check sees the body, and in a guard what earlier preHandlers did', async (t) => {
  const load = async (request) => void (request.body.loaded = true)
  const app = await guardedApp(t, realm.options, (app) =>
    app.post(
      '/',
      {
        ...access({ check: (_, { body }) => body.fine }),
        preHandler: [load, requireAccess({ check: (_, { body }) => body.loaded })],
      },
      handler,
    ),
  )
  t.equal(await outcome(app, 'POST /', user, { payload: { fine: true } }), 'ok')
  t.equal(await outcome(app, 'POST /', user, { payload: { fine: false } }), '403 access_denied')
})

t.test('a bad body gets 401 or 403 before it gets 400, 413 or 415', async (t) => {
  const route = { schema: { body: { type: 'object', required: ['name'] } }, bodyLimit: 100 }
  const app = await guardedApp(
    t,
    { ...realm.options, rules: [{ path: '/rule', access: { role: 'ADMIN', check: () => true } }] },
    (app) => {
      app.post('/guard', { ...route, preHandler: [requireRole('ADMIN')] }, handler)
      app.post('/config', { ...route, ...access({ role: 'ADMIN' }) }, handler)
      app.post('/rule', route, handler)
    },
  )
  const bodies = [
    ['{', 'application/json', 400],
    ['{}', 'application/json', 400],
    ['x'.repeat(200), 'application/json', 413],
    ['x', 'x/unknown', 415],
  ]
  for (const way of ['guard', 'config', 'rule']) {
    for (const [payload, type, status] of bodies) {
      t.match(
        await outcomes(app, `POST /${way}`, undefined, {
          payload,
          headers: { 'content-type': type },
        }),
        ADMIN_ONLY.with(3, String(status)),
      )
    }
  }
})

t.test('a guard holds wherever it is put', async (t) => {
  const guard = requireRole('ADMIN')
  const shared = [guard]
  const app = await guardedApp(t, { ...realm.options, defaultAccess: 'public' }, async (app) => {
    app.get('/shared-1', { preHandler: shared }, handler)
    app.get('/shared-2', { preHandler: shared }, handler)
    app.get('/on-request', { onRequest: guard }, handler)
    app.get('/pre-parsing', { preParsing: guard }, handler)
    app.get('/awaited', { preHandler: async (request, reply) => guard(request, reply) }, handler)
    app.get(
      '/called-back',
      { preHandler: (request, reply, done) => guard(request, reply, done) },
      handler,
    )
    for (const hook of ['onRequest', 'preParsing', 'preValidation', 'preHandler']) {
      await app.register(async (scope) =>
        scope.addHook(hook, guard).get(`/hook-${hook}`, access('public'), handler),
      )
    }
  })
  for (const { method, path } of app.realmgate.routes()) {
    if (method === 'GET') t.same(await outcomes(app, path), ADMIN_ONLY, path)
  }
  t.same(shared, [guard])
})

t.test('a guard without the plugin admits nobody', async (t) => {
  const app = bareApp(t).get('/', { preHandler: requireRole('ADMIN') }, handler)
  t.match(
    [await outcome(app, '/', admin), app.logs.find(({ err }) => err).msg],
    ['500', /not registered/],
  )
})

t.test(
  'routes declared before the plugin are guarded, listed and checked at the boot',
  async (t) => {
    const options = { ...realm.options, rules: [{ path: '/admin/**', access: { role: 'ADMIN' } }] }
    const app = bareApp(t)
    app.addHook('onRequest', async ({ query }, reply) => query.cached && reply.send('cached'))
    app.get('/admin/early', handler)
    app.get('/guarded', { preHandler: requireRole('ADMIN') }, handler)
    await app.register(async (child) => child.get('/admin/child', handler))
    app.register(realmgate, options).get('/admin/not-awaited', handler)
    const paths = ['/admin/child', '/admin/early', '/admin/not-awaited', '/guarded']
    for (const path of [...paths, '/guarded?cached=1']) {
      t.same(await outcomes(app, path), ADMIN_ONLY, path)
    }
    t.equal((await ask(app, '/admin/child', admin)).json().principal.subject, 'subject-1')
    const listed = app.realmgate.routes().filter(({ method }) => method === 'GET')
    t.same(listed.map(({ path }) => path).sort(), paths)
    t.same(
      listed.map(({ access }) => access),
      Array(4).fill([{ role: 'ADMIN' }]),
    )
    t.same(
      app.logs.filter(({ level }) => level >= 40),
      [],
    )

    for (const [routeOptions, message] of [
      [access('public'), /override: true/],
      [access({ rol: 'ADMIN' }), /unknown field "rol"/],
      [{ config: { roles: ['OTHER'] } }, /config.roles is ignored/],
    ]) {
      const early = bareApp(t).register(realmgate, options).get('/admin/x', routeOptions, handler)
      await t.rejects(early.ready(), message)
    }
  },
)

t.test("a not-found handler's own access holds when a route hands over to it", async (t) => {
  const declare = (options) => (app) => {
    app.setNotFoundHandler(options, handler)
    app.get('/hand-over', access('public'), (_, reply) => reply.callNotFound())
  }
  const stated = await guardedApp(
    t,
    realm.options,
    declare(access({ role: 'ADMIN', check: () => true })),
  )
  t.same(await outcomes(stated, '/hand-over'), ADMIN_ONLY)
  t.same(await outcomes(stated, '/unmatched'), ADMIN_ONLY)
  const silent = await guardedApp(t, realm.options, declare({}))
  t.same(
    [await outcome(silent, '/hand-over'), await outcome(silent, '/unmatched')],
    ['ok', '401 token_missing'],
  )
})

t.test('neither a rewritten method nor a planted principal changes the decision', async (t) => {
  const app = await guardedApp(
    t,
    { ...realm.options, rules: [{ path: '/', methods: ['GET'], access: 'public' }] },
    (app) => {
      app.addHook('onRequest', async (request) => {
        request.raw.method = 'GET'
        Reflect.defineProperty(request, 'principal', { value: { hasRole: () => true } })
      })
      app.get('/', handler).delete('/', { preHandler: requireRole('ADMIN') }, handler)
    },
  )
  t.same(await outcomes(app, 'DELETE /'), ADMIN_ONLY)
})

t.test('the challenge follows RFC 6750, and survives a custom error handler', async (t) => {
  const app = await guardedApp(t, realm.options, (app) => {
    app.setErrorHandler(async (error) => ({ problem: error.code, all: { ...error } }))
    app.get('/', access({ role: 'ADMIN' }), handler)
  })
  const answer = async (token, headers) => {
    const response = await ask(app, '/', token, { headers })
    return [response.statusCode, response.headers['www-authenticate'], response.json().problem]
  }
  t.same(await answer(), [401, 'Bearer realm="api"', 'token_missing'])
  t.same(await answer(undefined, { authorization: 'Basic YTpi' }), [
    401,
    'Bearer realm="api"',
    'token_missing',
  ])
  t.same(await answer(expired), [
    401,
    'Bearer realm="api", error="invalid_token", error_description="The access token has expired"',
    'token_expired',
  ])
  t.match(await answer(user), [403, 'error="insufficient_scope"', 'role_missing'])
  t.same(await answer(undefined, { authorization: `bEARER   ${admin}` }), [
    200,
    undefined,
    undefined,
  ])
  t.strictSame((await ask(app, '/', user)).json().all, { code: 'role_missing', statusCode: 403 })
  t.equal((await ask(app, `/?access_token=${admin}`)).statusCode, 401)
})

t.test('onDecision hears of each request once, and cannot change the outcome', async (t) => {
  const decisions = []
  const onDecision = (decision) => {
    if (decisions.push(decision) % 2) throw new Error('broken')
    return Promise.reject(new Error('broken'))
  }
  const app = await guardedApp(t, { ...realm.options, onDecision }, (app) => {
    app.get('/open', access('public'), handler)
    app.get(
      '/:id/x',
      {
        ...access({ check: () => true }),
        preHandler: [
          requireRole('USER'),
          requireAccess({ check: (_, { params }) => params.id === '1' }),
        ],
      },
      handler,
    )
  })
  for (const [path, token] of [
    ['/open'],
    ['/1/x', user],
    ['/2/x', user],
    ['/1/x', expired],
    ['/nowhere'],
  ]) {
    await ask(app, path, token)
  }
  const [known, unknown] = [
    { subject: 'subject-1', client: 'web', issuer: realm.url },
    { subject: undefined, client: undefined, issuer: undefined },
  ].map((caller) => ({ ...caller, actor: undefined, organization: undefined }))
  t.strictSame(decisions, [
    { allowed: true, route: '/open', method: 'GET', ...unknown, code: undefined },
    { allowed: true, route: '/:id/x', method: 'GET', ...known, code: undefined },
    { allowed: false, route: '/:id/x', method: 'GET', ...known, code: 'access_denied' },
    { allowed: false, route: '/:id/x', method: 'GET', ...unknown, code: 'token_expired' },
    { allowed: false, route: undefined, method: 'GET', ...unknown, code: 'token_missing' },
  ])
  t.same(app.handled, ['GET /open', 'GET /:id/x'])
})
