import t from 'tap'
import { requireAccess } from '../../../src/index.js'
import { ask, guardedApp, handler, lastRefusal, outcome } from '../../support/app.js'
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
      [{ ...principal.organizations }, principal.roles, Object.isFrozen(principal.organizations)],
      [expected, [], true],
      JSON.stringify(organization),
    )
  }
})

t.test('anyRole and hasRole count only the roles in that organization', async (t) => {
  const organization = { alias, anyRole: ['ADMIN', 'finance'] }
  const app = await guardedApp(t, realm.options, (app) =>
    app.get('/:org', { config: { access: { organization } } }, handler),
  )
  const token = await realm.token({
    ...roles('ADMIN'),
    organization: { acme: roles('finance'), beta: roles('USER'), undefined: roles('ADMIN') },
  })
  t.strictSame(
    [
      await outcome(app, '/acme', token),
      await outcome(app, '/gamma', token),
      await outcome(app, '/beta', token),
    ],
    ['ok', OUTSIDE, '403 role_missing'],
  )
  t.match(lastRefusal(app), { expected: 'role ADMIN or finance in organization "beta"' })

  const { hasRole } = await app.realmgate.verify(token)
  t.strictSame(
    [
      hasRole('finance', { organization: 'acme' }),
      hasRole('finance'),
      ['finance', 'ADMIN'].some(hasRole),
    ],
    [true, false, true],
  )
  for (const options of [
    { organization: 'acme' },
    { organization: 'constructor' },
    { organization: undefined },
    { org: 'acme' },
    'acme',
    7,
    null,
  ]) {
    t.equal(hasRole('ADMIN', options), false, JSON.stringify(options))
  }
  t.throws(() => requireAccess({ organization: { ...organization, role: 'ADMIN' } }), /not both/)
  t.throws(() => requireAccess({ organization: { alias, anyRole: [] } }), /organization.anyRole/)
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
  'a function runs once, for a known caller and after validation, and anything but a name refuses',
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
    t.strictSame(seen, [[7, {}]])
    for (give of [
      () => 7.5,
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

t.test('no map of a principal has inherited names', async (t) => {
  for (const claims of [{}, { organization: { acme: {} }, resource_access: { api: {} } }]) {
    const { organizations, clientRoles, ...principal } = await app.realmgate.verify(
      await realm.token({ limits: {}, ...claims }),
    )
    const maps = {
      organizations,
      clientRoles,
      claims: principal.claims,
      nested: principal.claims.limits,
    }
    for (const [name, map] of Object.entries(maps)) {
      t.equal(map.constructor ?? map.toString ?? map.__proto__, undefined, name)
    }
  }
})

t.test('a guard reads the name where it is written', async (t) => {
  const member = requireAccess({ organization: { alias } })
  const app = await guardedApp(t, realm.options, (app) => {
    const replace = async ({ params, query }) => void (params.org = query.as ?? params.org)
    const load = async (request) => void (request.project = { org: 'acme' })
    const ofProject = requireAccess({ organization: { alias: ({ project }) => project.org } })
    app.get('/changed/:org', { preHandler: [replace, member] }, handler)
    app.get('/twice/:org', { preHandler: [member, replace, member] }, handler)
    app.get('/loaded', { preHandler: [load, ofProject] }, handler)
  })
  const token = await realm.token({ organization: ['acme'] })
  t.equal(await outcome(app, '/changed/acme?as=beta', token), OUTSIDE)
  t.equal(await outcome(app, '/changed/beta?as=acme', token), 'ok')
  t.equal(await outcome(app, '/twice/acme?as=beta', token), OUTSIDE)
  t.equal(await outcome(app, '/loaded', token), 'ok')
})

t.test('a member of 007 never reaches 7, wherever the requirement is', async (t) => {
  const integer = { type: 'object', properties: { org: { type: 'integer' } } }
  const SOURCES = {
    params: [{ schema: { params: integer } }, alias],
    async: [{ schema: { params: { ...integer, $async: true } } }, alias],
    query: [{ schema: { querystring: integer } }, ({ query }) => query.org],
    header: [{ schema: { headers: integer } }, ({ headers }) => headers.org],
    copied: [
      {
        schema: { params: {} },
        validatorCompiler: () => (params) => ({ value: { org: Number(params.org) } }),
      },
      alias,
    ],
  }
  const PLACES = {
    config: (access) => ({ config: { access } }),
    preHandler: (access) => ({ preHandler: requireAccess(access) }),
    onRequest: (access) => ({ onRequest: requireAccess(access) }),
    hook: (access) => ({
      preValidation: async (request, reply) => requireAccess(access)(request, reply),
    }),
    check: ({ organization }) => ({
      onRequest: requireAccess({
        check: ({ organizations }, request) => organization.alias(request) in organizations,
      }),
    }),
  }
  const paths = []
  const app = await guardedApp(t, realm.options, (app) => {
    for (const [source, [options, alias]] of Object.entries(SOURCES)) {
      for (const [place, declare] of Object.entries(PLACES)) {
        paths.push(`/${source}/${place}`)
        app.get(
          `${paths.at(-1)}/:org`,
          { ...options, ...declare({ organization: { alias } }) },
          handler,
        )
      }
    }
  })
  const spellings = ['007', '7.0', '7e0', '0x7', '9007199254740993']
  const [stranger, member] = [spellings, ['7']].map((organization) => realm.token({ organization }))
  for (const path of paths) {
    const visit = (org, token) =>
      outcome(app, `${path}/${org}?org=${org}`, token, { headers: { org } })
    t.equal(await visit('7', member), 'ok', path)
    for (const org of spellings) t.match(await visit(org, stranger), /^403/, `${path}/${org}`)
  }
})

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
  await t.rejects(
    boot({ ...realm.options, introspection }, { anyOf: [{ permissions: [view] }] }),
    /GET \/: it asks for permissions, which needs the authorizedParties option/,
  )
  const realms = [
    { ...realm.options, introspection, authorizedParties: ['web'] },
    realm.server.realm('other').options,
  ]
  for (const access of [{ permissions: [view] }, { organization: { alias } }]) {
    await t.rejects(boot({ realms }, access), /names no issuer/)
    await t.resolves(boot({ realms }, { ...access, issuer: realm.url }))
  }
})

t.test(
  "misplaced, they stop the boot, unless they are the app's own fields of those names",
  async (t) => {
    const boot = (options) => guardedApp(t, realm.options, (app) => app.get('/', options, handler))
    await t.rejects(boot({ access: { organization: { alias: 'acme' } } }), /access is ignored/)
    await t.resolves(boot({ config: { permissions: ['read'], organization: 'acme' } }))
    await t.rejects(
      boot({ config: { organization: { alias: 'acme' } } }),
      /config.organization is ignored/,
    )
  },
)
