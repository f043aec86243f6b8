import t from 'tap'
import realmgate, { requireAccess } from '../../../src/index.js'
import {
  ask,
  bareApp,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  watchWarnings,
} from '../../support/app.js'
import { roles, startRealm } from '../../support/issuer.js'

const OUTSIDE = '403 organization_missing'
const realm = await startRealm(t)
const alias = (request) => request.params.org
const app = await guardedApp(t, realm.options, (app) =>
  app.get('/', handler).get('/:org', { config: { access: { organization: { alias } } } }, handler),
)

t.test('principal.organizations, for every shape of the claim', async (t) => {
  for (const [organization, expected] of [
    [undefined, {}],
    [{}, {}],
    ['acme', { acme: [] }],
    [['acme', 'beta'], { acme: [], beta: [] }],
    [
      { acme: { id: '1', groups: ['/a'], ...roles('ADMIN') }, beta: {} },
      { acme: ['ADMIN'], beta: [] },
    ],
    [[{ acme: roles('ADMIN') }, 'acme', 'beta'], { acme: ['ADMIN'], beta: [] }],
    [
      {
        acme: {
          roles: ['ADMIN'],
          realm_access: ['ADMIN'],
          resource_access: { api: { roles: ['ADMIN'] } },
        },
      },
      { acme: [] },
    ],
    [{ name: 'acme', beta: null, gamma: false }, {}],
    [[null, 7, '', ['acme']], {}],
    [true, {}],
  ]) {
    const principal = await app.realmgate.verify(await realm.token({ organization }))
    t.strictSame(
      [principal.organizations, principal.roles, Object.isFrozen(principal.organizations)],
      [expected, [], true],
      JSON.stringify(organization),
    )
  }
})

t.test('an alias is compared exactly, and the log says what is wrong', async (t) => {
  const member = await realm.token({ organization: ['acme'], scope: 'organization:*' })
  for (const path of ['/acm', '/constructor', '/__proto__', '/acme%20']) {
    t.equal(await outcome(app, path, member), OUTSIDE, path)
  }
  t.equal(await outcome(app, '/__proto__', realm.token({ organization: ['__proto__'] })), 'ok')
  t.match(
    (await ask(app, '/beta', member)).headers['www-authenticate'],
    'error="insufficient_scope"',
  )
  t.match(lastRefusal(app), {
    expected: 'organization "beta"',
    actual: 'organizations ["acme"]',
    hint: /must be a member(?!.*scope)/,
  })
  for (const [organization, hint] of [
    [['Beta'], /case-sensitive/],
    ['acme', /Multivalued/],
    [undefined, /organization:\*/],
  ]) {
    t.match(
      [await outcome(app, '/beta', realm.token({ organization })), lastRefusal(app).hint],
      [OUTSIDE, hint],
    )
  }
})

t.test(
  'a function runs once, for a known caller and before the body, and anything but a name refuses',
  async (t) => {
    let give
    const seen = []
    const organization = {
      alias: (request) => (seen.push([request.params.id, request.body]), give()),
    }
    const schema = { params: { type: 'object', properties: { id: { type: 'integer' } } } }
    const access = { anyOf: [{ check: () => false }, { organization }] }
    const app = await guardedApp(t, realm.options, (app) =>
      app.post('/:id', { schema, preHandler: requireAccess(access) }, handler),
    )
    const token = await realm.token({ organization: ['7', 'undefined', 'true'] })
    give = () => '7'
    t.same(
      [
        await outcome(app, 'POST /7', undefined),
        await outcome(app, 'POST /7', token, { payload: {} }),
      ],
      ['401 token_missing', 'ok'],
    )
    t.strictSame(seen, [['7', undefined]])
    for (give of [
      () => 7,
      () => ['7'],
      () => '',
      () => undefined,
      () => true,
      async () => '7',
      () => Promise.reject(new Error('late')),
      () => JSON.parse('{'),
    ]) {
      t.match(
        [await outcome(app, 'POST /7', token), lastRefusal(app).hint],
        ['403 access_denied', /non-empty string/],
        String(give),
      )
    }
  },
)

t.test(
  "a name is refused if the route's schema would give the handler another spelling of it",
  async (t) => {
    const schemaOf = (org) => ({ type: 'object', properties: { org } })
    const converting = (convert) => ({
      schema: { params: {} },
      validatorCompiler: () => (params) => convert(params.org),
    })
    const integer = schemaOf({ type: 'integer' })
    const ROUTES = {
      integer: [{ schema: { params: integer } }, alias],
      prefixed: [
        { schema: { params: integer } },
        ({ params }) => `org-${params.org.toLowerCase()}`,
      ],
      async: [{ schema: { params: { ...integer, $async: true } } }, alias],
      query: [{ schema: { querystring: integer } }, ({ query }) => query.org],
      list: [
        { schema: { querystring: schemaOf({ type: 'array', items: { type: 'integer' } }) } },
        ({ query }) => query.org,
      ],
      header: [{ schema: { headers: integer } }, ({ headers }) => headers.org],
      lower: [converting((org) => ({ value: { org: org.toLowerCase() } })), alias],
      string: [{ schema: { params: schemaOf({ type: 'string' }), querystring: integer } }, alias],
      completed: [
        {
          schema: { querystring: { ...integer, required: ['lang'] } },
          preValidation: async ({ query }) => void (query.lang ??= 'en'),
        },
        ({ query }) => query.org,
      ],
      mapped: [
        converting((org) =>
          org === 'acme' ? { value: { org: 42 } } : { error: new Error('unknown') },
        ),
        alias,
      ],
    }
    const app = await guardedApp(t, realm.options, (app) => {
      for (const [name, [options, alias]] of Object.entries(ROUTES)) {
        app.get(
          `/${name}/:org`,
          { ...options, config: { access: { organization: { alias } } } },
          handler,
        )
      }
      app.get(
        '/hook/:org',
        {
          ...ROUTES.integer[0],
          onRequest: async (request, reply) =>
            requireAccess({ organization: { alias } })(request, reply),
        },
        handler,
      )
    })
    const spellings = ['007', '7.0', '7e0', '0x7', '9007199254740993']
    const token = await realm.token({
      organization: [...spellings, '7', 'org-7', 'org-007', 'acme', 'ACME'],
    })
    const visit = (route, org) =>
      outcome(app, `/${route}/${org}?org=${org}`, token, { headers: { org } })
    for (const route of ['integer', 'prefixed', 'async', 'query', 'list', 'header', 'hook']) {
      t.same([await visit(route, '7'), await visit(route, '007')], ['ok', OUTSIDE], route)
    }
    t.match(lastRefusal(app), {
      actual: '"007", which the route\'s schema turns into "7"',
      hint: /plain string/,
    })
    t.same(
      [await visit('completed', '7'), await visit('completed', '007')],
      ['ok', '403 access_denied'],
      'a later hook makes it valid',
    )
    for (const org of spellings) t.equal(await visit('integer', org), OUTSIDE, org)
    t.same(
      [await outcome(app, '/lower/acme', token), await outcome(app, '/lower/ACME', token)],
      ['ok', OUTSIDE],
    )
    t.same(
      [await visit('string', '007'), await outcome(app, '/mapped/acme', token)],
      ['ok', 'ok'],
      'nor is any other',
    )
  },
)

t.test(
  'that also holds if a hook makes the request valid, and for a cache that answers first',
  async (t) => {
    const properties = { limit: { type: 'integer', maximum: 100 }, org: { type: 'integer' } }
    const route = (part) => ({
      schema: {
        querystring: { type: 'object', properties },
        params: { type: 'object', properties },
      },
      preValidation: async ({ query }) => void (query.limit > 100 && (query.limit = '100')),
      config: { access: { organization: { alias: (request) => request[part].org } } },
    })
    const app = bareApp(t).addHook(
      'preHandler',
      async ({ query }, reply) => query.cached && reply.send(`of ${query.org}`),
    )
    const decisions = []
    await app.register(realmgate, {
      ...realm.options,
      onDecision: (decision) => decisions.push(decision),
    })
    // As zod's transforms do, this validator refuses its own output.
    const ofStrings = (isValid) => () => (query) =>
      isValid(query) && Object.values(query).every((value) => typeof value === 'string')
        ? { value: { ...query, org: Number(query.org), page: Number(query.page) } }
        : { error: new Error('invalid') }
    const withHook = (change) => ({
      ...route('query'),
      schema: { querystring: { type: 'object', properties } },
      preValidation: async ({ query }) => void Object.assign(query, change),
    })
    app.get(
      '/strings',
      { ...withHook({ lang: 'en' }), validatorCompiler: ofStrings(({ lang }) => lang) },
      handler,
    )
    app.get(
      '/repaired',
      { ...withHook({ page: '2' }), validatorCompiler: ofStrings(({ page }) => page !== '1') },
      handler,
    )
    app.get('/mapped', withHook({ org: '42' }), handler)
    app.get('/', route('query'), handler).get('/:org', route('params'), handler)
    const token = await realm.token({ organization: ['7', '007', 'acme'] })
    for (const rest of ['&limit=500', '&limit=500&cached=1']) {
      t.same(
        [
          await outcome(app, `/?org=7${rest}`, token),
          await outcome(app, `/?org=007${rest}`, token),
        ],
        ['ok', '403 access_denied'],
        rest,
      )
    }
    for (const path of ['/strings', '/repaired']) {
      t.same(
        [
          await outcome(app, `${path}?org=7&page=1`, token),
          await outcome(app, `${path}?org=007&page=1`, token),
        ],
        ['ok', '403 access_denied'],
        path,
      )
    }
    t.equal(await outcome(app, '/mapped?org=acme', token), 'ok', 'a hook may map an alias to an id')
    decisions.length = 0
    t.same([await outcome(app, '/?org=7&limit=500&cached=1', token), decisions.length], ['ok', 1])
    t.equal(
      await outcome(app, '/7?org=01&limit=500', token),
      'ok',
      'a value that names nothing may be respelt',
    )
  },
)

t.test('a mistake in the new fields stops the boot', async (t) => {
  const view = { resource: 'orders', scope: 'view' }
  for (const [access, message] of [
    [{ organization: 'acme' }, 'organization must be an object'],
    [{ organization: {} }, 'organization.alias must be a string'],
    [{ organization: { alias, role: undefined } }, 'organization.role is undefined'],
    [{ organization: { alias, roles: ['ADMIN'] } }, 'unknown field "roles"'],
    [{ permissions: [] }, 'permissions must not be empty'],
    [{ permissions: ['orders#view'] }, 'permissions[0] must be an object'],
    [
      { permissions: [{ resource: 'orders', scope: undefined }] },
      'permissions[0].scope is undefined',
    ],
    [{ permissions: [{ ...view, resource: 'a#b' }] }, 'resource contains a #'],
    [{ permissions: [{ ...view, scope: 'a#b' }] }, 'scope contains a #'],
    [{ permissions: [{ ...view, scope: 'view,edit' }] }, 'scope contains a comma'],
  ]) {
    t.throws(() => requireAccess(access), { message }, message)
  }

  const boot = (options, access) =>
    guardedApp(t, options, (app) => app.get('/', { config: { access } }, handler))
  await t.rejects(
    boot(realm.options, { anyOf: [{ permissions: [view] }] }),
    /permissions, which needs the introspection option/,
  )
  const introspection = { clientId: 'api', clientSecret: 'secret' }
  const realms = [{ ...realm.options, introspection }, realm.server.realm('other').options]
  for (const access of [{ permissions: [view] }, { organization: { alias } }]) {
    await t.rejects(boot({ realms }, access), /names no issuer/)
    await t.resolves(boot({ realms }, { ...access, issuer: realm.url }))
  }
})

t.test(
  "misplaced, they stop the boot or warn, unless they are the app's own fields of those names",
  async (t) => {
    const warnings = await watchWarnings()
    const boot = (options) => guardedApp(t, realm.options, (app) => app.get('/', options, handler))
    await t.rejects(boot({ access: { organization: { alias: 'acme' } } }), /access is ignored/)
    await boot({
      access: { permissions: ['read'] },
      config: { permissions: ['read'], organization: 'acme' },
    })
    t.notMatch((await warnings()).join(), /config\.(permissions|organization)/)
    await boot({ config: { organization: { alias: 'acme' } } })
    t.match((await warnings()).at(-1), /^REALMGATE_ACCESS_IGNORED.*config.organization/)
  },
)
