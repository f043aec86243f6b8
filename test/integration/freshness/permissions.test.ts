import { decodeJwt } from 'jose'
import t from 'tap'
import { guardedApp, handler, lastRefusal, outcome } from '../../support/app.js'
import { realmgateJson, saveApp, saveJson } from '../../support/cli.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { createRealm, demoRealm, grant } from '../../support/keycloak.js'
import { countPolls } from '../../support/polls.js'
import { passwordClient, resourceServer } from '../../support/realms.js'

const MISSING = '403 permission_missing'
const ODD = ['a,b', 'a:b', ' padded ', 'Ünï cödé/ %41+&=', '__proto__']
const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
const authorizedParties = ['demo-cli', 'light']
const demo = demoRealm()
const grants = {
  orders: { view: 'USER', edit: 'ADMIN', 'x:y': 'USER' },
  'a#b': { view: 'USER' },
  ...Object.fromEntries(ODD.map((name) => [name, { view: 'USER' }])),
}
const realmWith = (api) => ({
  ...demo,
  clients: [
    api,
    ...demo.clients.slice(1),
    passwordClient('light', {
      attributes: { 'client.use.lightweight.access.token.enabled': 'true' },
    }),
    passwordClient('outsider', { protocolMappers: [] }),
  ],
})
const realm = await createRealm(t, realmWith(resourceServer(grants)))
const api = `/clients/${await realm.clientId('demo-api')}/authz/resource-server`

const orders = (...scopes) => ({
  permissions: scopes.map((scope) => ({ resource: 'orders', scope })),
})
const ACCESS = {
  '/view': orders('view'),
  '/both': orders('view', 'edit'),
  '/colon': orders('x:y'),
  '/typo': orders('view', 'veiw'),
  '/either': { anyOf: [orders('edit'), orders('view')] },
  '/settings': { permissions: [{ resource: 'settings', scope: 'view' }] },
  '/whole/:name': { permissions: [{ resource: (request) => request.params.name }] },
  '/named': { permissions: [{ resource: (request) => request.query.name, scope: 'view' }] },
}
const start = (t, options, { options: own } = realm) =>
  guardedApp(
    t,
    {
      ...own,
      authorizedParties,
      introspection,
      timeoutSeconds: 30,
      resourceUrl: 'http://localhost',
      ...options,
    },
    (app) =>
      Object.entries(ACCESS).forEach(([path, access]) =>
        app.get(path, { config: { access } }, handler),
      ),
  )
const app = await start(t)
const outcomes = (token, paths) =>
  Promise.all(paths.map((path) => outcome(app, path, token, { concurrent: true })))

t.test('every listed permission must be granted', async (t) => {
  const paths = ['/view', '/both', '/colon', '/either', '/typo']
  t.same(await outcomes(await realm.token('guest'), paths), [
    MISSING,
    MISSING,
    MISSING,
    MISSING,
    MISSING,
  ])
  t.same(await outcomes(await realm.token('user'), paths), ['ok', MISSING, 'ok', 'ok', MISSING])
  t.same(await outcomes(await realm.token('user', { client_id: 'light' }), paths), [
    'ok',
    MISSING,
    'ok',
    'ok',
    MISSING,
  ])
  t.same(await outcomes(await realm.token('admin'), paths), ['ok', 'ok', 'ok', 'ok', MISSING])
  t.match(lastRefusal(app), {
    expected: 'permission "veiw" on "orders"',
    actual: 'no such scope',
    hint: /Authorization > Scopes/,
  })
})

t.test('odd names are matched exactly, and none stands for another', async (t) => {
  const [user, guest] = [await realm.token('user'), await realm.token('guest')]
  const named = (name) => `/named?${new URLSearchParams({ name })}`
  const { _id } = (await realm.admin('GET', `${api}/resource`)).find(({ name }) => name === 'a#b')
  for (const name of [...ODD, _id]) {
    t.same(
      [await outcome(app, named(name), user), await outcome(app, named(name), guest)],
      ['ok', MISSING],
      name,
    )
  }
  for (const name of [
    'a#b',
    'orders#view',
    'ORDERS',
    'orders ',
    'padded',
    ' ',
    '',
    'ord\0ers',
    'orders,a:b',
    '%',
    'resource-type:x',
    'x'.repeat(256),
  ]) {
    t.equal(await outcome(app, named(name), user), MISSING, JSON.stringify(name).slice(0, 20))
  }
  await outcome(app, named('nothing'), user)
  t.match(lastRefusal(app), {
    actual: 'no such resource with that scope',
    hint: /Authorization > Resources.*named by its id/,
  })
})

t.test(
  "a name means the API's own resource, if it has one, and a user's resource of that name grants nothing",
  async (t) => {
    for (const allowRemoteResourceManagement of [true, false]) {
      await t.test(`remote resource management: ${allowRemoteResourceManagement}`, async (t) => {
        const client = {
          ...resourceServer({ settings: { view: 'ADMIN' }, Notes: { view: 'ADMIN' } }),
          fullScopeAllowed: false,
          defaultClientScopes: demo.clients[0].defaultClientScopes,
          optionalClientScopes: demo.clients[0].optionalClientScopes,
        }
        client.authorizationSettings.allowRemoteResourceManagement = allowRemoteResourceManagement
        const own = await createRealm(t, realmWith(client))
        const api = `/clients/${await own.clientId('demo-api')}/authz/resource-server`
        const owner = await own.userId('user')
        const policy = await own.admin('POST', `${api}/policy/user`, {
          name: 'owner',
          users: [owner],
        })
        const ids = {}
        for (const name of ['settings', 'notes']) {
          ids[name] = (
            await own.admin('POST', `${api}/resource`, { name, owner, scopes: [{ name: 'view' }] })
          )._id
          await own.admin('POST', `${api}/permission/resource`, {
            name: `own ${name}`,
            resources: [ids[name]],
            policies: [policy.id],
          })
        }
        const { fetch, nextPoll } = countPolls()
        const app = await start(
          t,
          { fetch, introspection: { ...introspection, cacheSeconds: 3600 }, watch: true },
          own,
        )
        const [user, admin] = [await own.token('user'), await own.token('admin')]
        t.same(
          [await outcome(app, '/settings', user), lastRefusal(app)?.actual],
          [MISSING, "a grant only on a user's resource of that name"],
        )
        t.same(
          [
            await outcome(app, '/settings', admin),
            await outcome(app, '/named?name=settings', user),
          ],
          ['ok', MISSING],
        )
        t.same(
          [
            await outcome(app, `/named?name=${ids.settings}`, user),
            await outcome(app, `/named?name=${ids.settings}`, admin),
          ],
          ['ok', MISSING],
        )
        t.equal(
          await outcome(app, '/named?name=notes', user),
          'ok',
          'while the API has none of that name',
        )
        await own.admin('POST', `${api}/resource`, { name: 'notes', scopes: [{ name: 'view' }] })
        await nextPoll()
        t.equal(await outcome(app, '/named?name=notes', user), MISSING)
      })
    }
  },
)

t.test(
  'if the client can get no token of its own, a grant by name is 503, and the log says why',
  async (t) => {
    const own = await createRealm(
      t,
      realmWith({ ...resourceServer(grants), attributes: { 'dpop.bound.access.tokens': 'true' } }),
    )
    const app = await start(t, {}, own)
    t.match(
      [await outcome(app, '/view', own.token('user')), lastRefusal(app)],
      ['503 issuer_unavailable', { hint: 'Require DPoP bound tokens' }],
    )
  },
)

t.test('without a scope, only a resource that has none passes', async (t) => {
  const { _id } = await realm.admin('POST', `${api}/resource`, { name: 'reports' })
  const { id } = await realm.admin('GET', `${api}/policy/search?name=USER`)
  await realm.admin('POST', `${api}/permission/resource`, {
    name: 'reports',
    resources: [_id],
    policies: [id],
  })
  const [user, guest] = [await realm.token('user'), await realm.token('guest')]
  t.same(
    [await outcome(app, '/whole/reports', user), await outcome(app, '/whole/reports', guest)],
    ['ok', MISSING],
  )
  t.match(
    [await outcome(app, '/whole/orders', user), lastRefusal(app)],
    [MISSING, { actual: 'a resource that has scopes' }],
  )
  const { problems } = await realmgateJson(
    [
      'check',
      '--app',
      saveApp(
        { authorizedParties, introspection },
        "{ '/': { permissions: [{ resource: 'orders' }] } }",
      ),
      '--realm',
      saveJson(realmWith(resourceServer(grants))),
    ],
    { env: realm.env },
  )
  t.match(
    problems.find(({ level }) => level === 'error'),
    { code: 'resource_scope_needed' },
  )
})

t.test(
  'a token that Keycloak will not judge is 401, a DPoP token 403, and our own trouble 503',
  async (t) => {
    const { access_token, refresh_token } = await realm.signIn('user')
    await fetch(`${realm.issuer}/protocol/openid-connect/logout`, {
      method: 'POST',
      body: new URLSearchParams({ client_id: 'demo-cli', refresh_token }),
    })
    t.equal(await outcome(app, '/view', access_token), '401 token_inactive')

    const key = await dpopKey()
    const dpop = await key.proof(`${realm.issuer}/protocol/openid-connect/token`, undefined, {
      htm: 'POST',
    })
    const bound = (await realm.signIn('user', {}, { dpop })).access_token
    const headers = await dpopHeaders(bound, key.proof('http://localhost/view', bound))
    t.match(
      [await outcome(app, '/view', undefined, { headers }), lastRefusal(app)],
      [MISSING, { actual: 'a DPoP token', hint: /bearer token/ }],
    )

    for (const [client, hint] of [
      [{ ...introspection, clientSecret: 'wrong' }, /clientSecret/],
      [{ clientId: 'demo-job', clientSecret: 'demo-job-secret' }, /Settings > Authorization/],
    ]) {
      const broken = await start(t, { introspection: client })
      t.match(
        [await outcome(broken, '/view', realm.token('user')), lastRefusal(broken).hint],
        ['503 issuer_unavailable', hint],
      )
    }
  },
)

const source = saveApp(
  { authorizedParties, introspection },
  `{
  '/view': { permissions: [{ resource: 'orders', scope: 'view' }] },
  '/edit/:name': { permissions: [{ resource: (request) => request.params.name, scope: 'edit' }] },
}`,
)

t.test("explain gives Keycloak's decision", async (t) => {
  const explain = async (user, route) =>
    (
      await realmgateJson(['explain', await realm.token(user), '--app', source, '--route', route], {
        env: realm.env,
      })
    ).status
  t.same(
    [
      await explain('user', '/view'),
      await explain('guest', '/view'),
      await explain('user', '/edit/orders'),
      await explain('admin', '/edit/orders'),
    ],
    [200, 403, 403, 200],
  )
})

t.test(
  'a traded token is refused, and what check says of a role policy that reads the token is real',
  async (t) => {
    const json = realmWith(resourceServer(grants, 'false'))
    const { problems } = await realmgateJson(
      ['check', '--app', source, '--realm', saveJson(json)],
      {
        env: { KEYCLOAK_ISSUER: 'http://localhost/realms/demo' },
      },
    )
    t.same([...new Set(problems.map(({ code }) => code))].sort(), [
      'password_grant',
      'policy_reads_token',
    ])

    const lax = await createRealm(t, json)
    const [open, closed] = [await guardedApp(t, lax.options), await start(t, {}, lax)]
    const own = await lax.token('user', { client_id: 'outsider' })
    const form = { grant_type: 'urn:ietf:params:oauth:grant-type:uma-ticket', audience: 'demo-api' }
    const traded = (await grant(lax.issuer, form, { authorization: `Bearer ${own}` })).access_token
    const codeOf = (app, token) =>
      app.realmgate.verify(token).then(
        () => 'ok',
        ({ code }) => code,
      )
    t.same(
      [await codeOf(open, own), await codeOf(open, traded), await codeOf(closed, traded)],
      ['audience_wrong', 'client_not_allowed', 'client_not_allowed'],
    )

    const token = await lax.token('user')
    await lax.admin('DELETE', `/users/${decodeJwt(token).sub}/role-mappings/realm`, [
      await lax.admin('GET', '/roles/USER'),
    ])
    t.same(
      [
        await outcome(closed, '/view', token),
        await outcome(closed, '/view', lax.token('admin', { client_id: 'light' })),
      ],
      ['ok', MISSING],
    )
  },
)

t.test('with watch, a changed policy and a removed role count at the next poll', async (t) => {
  const { fetch, nextPoll } = countPolls()
  const watching = await start(t, {
    fetch,
    introspection: { ...introspection, cacheSeconds: 3600 },
    watch: true,
  })
  const [user, admin] = [await realm.token('user'), await realm.token('admin')]
  async function becomes(token, path, expected, act) {
    t.not(await outcome(watching, path, token), expected)
    await act()
    await nextPoll()
    t.equal(await outcome(watching, path, token), expected)
  }
  const policy = await realm.admin('GET', `${api}/policy/search?name=ADMIN`)
  const USER = await realm.admin('GET', '/roles/USER')
  const letIn =
    ({ id }) =>
    () =>
      realm.admin('PUT', `${api}/policy/role/${policy.id}`, {
        name: 'ADMIN',
        roles: [{ id }],
        fetchRoles: true,
      })
  await becomes(user, '/both', 'ok', letIn(USER))
  await becomes(admin, '/both', MISSING, letIn(await realm.admin('GET', '/roles/SUPER_ADMIN')))
  await becomes(user, '/view', MISSING, () =>
    realm.admin('DELETE', `/users/${decodeJwt(user).sub}/role-mappings/realm`, [USER]),
  )
})
