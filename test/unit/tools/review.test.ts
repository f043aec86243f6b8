// `who` and `diff` on realm files.
import t from 'tap'
import { realmgate, realmgateJson, saveApp, saveJson, saveText } from '../../support/cli.js'
import {
  audienceMapper,
  groupsMapper,
  mapper,
  organizationGroupsMapper,
  person,
  resourceServer,
} from '../../support/realms.js'

const env = { KEYCLOAK_ISSUER: 'http://localhost/realms/shop' }
const web = { clientId: 'web', protocolMappers: [audienceMapper, groupsMapper] }
const role = (name, ...included) => ({ name, composites: { realm: included } })
const base = {
  realm: 'shop',
  enabled: true,
  roles: { realm: [role('finance'), role('auditor'), role('boss', 'finance')] },
  groups: [{ name: 'staff', realmRoles: ['boss'], subGroups: [{ name: 'north' }] }],
  users: [
    person('ann', { groups: ['/staff/north'] }),
    person('aud', { realmRoles: ['auditor'] }),
    person('bob', { realmRoles: ['auditor'] }),
  ],
  clients: [web],
}
const ROUTES = "{ 'POST /refunds': { role: 'finance' }, '/me': 'authenticated' }"
const app = saveApp({}, ROUTES)
const withApp = (flags) => (flags.includes('--app') ? flags : ['--app', app, ...flags])
const fileWith = (change) => saveJson({ ...base, ...change })
const who = (route, change, ...flags) =>
  realmgateJson(['who', route, '--realm', fileWith(change), ...withApp(flags)], { env })
const usersOf = ({ callers }) => callers.filter(({ kind }) => kind === 'user')

/** Resolves to the exit code, followed by the sentences. */
async function diff(before, after, ...flags) {
  const { code, stdout, stderr } = await realmgate(
    ['diff', fileWith(before), fileWith(after), ...withApp(flags)],
    { env },
  )
  return [
    code,
    ...(code === 2 ? [stderr] : stdout.split('\n').filter((line) => /^[-+!#] /.test(line))),
  ]
}
const auditorWithFinance = {
  roles: { realm: [role('finance'), role('auditor', 'finance'), role('boss', 'finance')] },
}

t.test('who gives the chain, and with --user the reason for a refusal', async (t) => {
  t.strictSame(usersOf(await who('POST /refunds', {})), [
    {
      kind: 'user',
      names: ['ann'],
      clients: ['web'],
      status: 200,
      reasons: ['group /staff/north > group /staff > role boss > role finance'],
      conditions: [],
    },
  ])
  const reasonFor = async (user, change) =>
    (await who('POST /refunds', change, '--user', user)).callers.map(
      ({ status, reasons }) => `${status} ${reasons}`,
    )
  t.strictSame(await reasonFor('AUD'), ['403 lacks role finance'])
  t.match(await reasonFor('ann', { clients: [{ ...web, fullScopeAllowed: false }] }), [
    /^403 has group .* but the client's scope/,
  ])
  t.match(await reasonFor('ann', { clients: [{ clientId: 'web' }] }), [/^401 .*audience_wrong/])
  t.match(await reasonFor('ann', { users: [person('ann', { enabled: false })] }), [
    /^401 .*a disabled user/,
  ])
  await t.rejects(who('POST /refunds', {}, '--user', 'nobody'), /exited with 2: .*no user "nobody"/)
  await t.rejects(who('GET /none', {}), /exited with 2: .*matches no route/)
})

const withOrganizations = (managerOf) => ({
  organizationsEnabled: true,
  roles: { realm: [...base.roles.realm, role('manager')] },
  users: [person('ann', { realmRoles: ['manager'] }), person('bob', { realmRoles: ['manager'] })],
  clients: [{ ...web, protocolMappers: [audienceMapper, organizationGroupsMapper] }],
  organizations: ['acme', 'beta'].map((alias) => ({
    name: alias,
    alias,
    groups: [{ id: alias, name: 'leads', realmRoles: ['finance'] }],
    members: managerOf[alias].map((username) => ({ username, groups: [alias] })),
  })),
})
const organizationApp = saveApp(
  "{ rules: [{ path: '/orgs/:org/**', access: { organization: { alias: (request) => request.params.org } } }] }",
  "{ '/orgs/:org/staff': { role: 'manager' }, '/orgs/:org/money': { organization: { alias: (request) => request.params.org, role: 'finance' } } }",
)

t.test(
  'an organization from the URL is conditional, and who answers for the one that is named',
  async (t) => {
    const realm = withOrganizations({ acme: ['ann'], beta: ['bob'] })
    const { callers } = await realmgateJson(
      ['routes', '--realm', fileWith(realm), '--app', organizationApp],
      { env },
    )
    const statusOf = (name) =>
      callers.find(({ names }) => names.includes(name)).statuses['GET /orgs/:org/staff']
    t.strictSame(['ann', 'manager', 'auditor'].map(statusOf), ['conditional', 'conditional', 403])
    const flags = ['--app', organizationApp]
    t.match(usersOf(await who('GET /orgs/beta/money', realm, ...flags)), {
      length: 1,
      0: {
        names: ['bob'],
        reasons: ['organization beta > group /leads > role finance', 'organization beta'],
      },
    })
    t.match((await who('GET /orgs/none/money', realm, ...flags)).notes, [
      'lists no organization "none"',
    ])
    t.match(
      await diff(realm, withOrganizations({ acme: ['ann', 'bob'], beta: ['bob'] }), ...flags),
      [
        1,
        /^\+ bob gains GET \/orgs\/:org\/.* in acme \(conditional\), since they joined the organization acme/,
      ],
    )
  },
)

t.test('diff groups callers who change alike, and gives the cause', async (t) => {
  t.strictSame(await diff({}, {}, '--strict'), [0])
  t.strictSame(await diff({}, auditorWithFinance), [
    1,
    '+ aud, bob gain POST /refunds, since auditor now includes finance',
    '+ holders of the role auditor gain POST /refunds, since auditor now includes finance',
  ])
  t.match(await diff(auditorWithFinance, {}), [
    0,
    '- aud, bob lose POST /refunds, since auditor no longer includes finance',
  ])
  t.match(await diff(auditorWithFinance, {}, '--strict'), [1])
  for (const [before, after, sentence] of [
    [
      {},
      { users: [...base.users, person('new')] },
      '+ new gains GET /me, since the account is new',
    ],
    [
      { users: [person('ann')] },
      {},
      '+ ann gains POST /refunds, since they joined the group /staff/north',
    ],
    [
      { users: [person('aud', { enabled: false })] },
      {},
      '+ aud gains GET /me, since the user is now enabled',
    ],
    [
      {},
      { defaultGroups: ['/staff'] },
      '+ new users gain POST /refunds, since they joined the group /staff',
    ],
    [
      {},
      { clients: [web, { ...web, clientId: 'app' }] },
      '+ any user gains GET /me through app, since the client now issues tokens to them',
    ],
    [
      { clients: [{ ...web, fullScopeAllowed: false }] },
      {},
      '+ ann gains POST /refunds, since the client web now has Full scope allowed',
    ],
    [
      {},
      { clients: [{ ...web, protocolMappers: [audienceMapper, mapper('script-roles.js', {})] }] },
      '! any user may gain GET /me, POST /refunds, since the client web now has the mapper "script-roles.js ", and Realmgate cannot work out its result',
    ],
  ]) {
    const [code, ...sentences] = await diff(before, after)
    t.strictSame([code, sentences.find((each) => each === sentence) ?? sentences], [1, sentence])
  }
})

t.test('users are compared only if both sides have them, and the output says so', async (t) => {
  const compare = (before, after) =>
    realmgateJson(['diff', fileWith(before), fileWith(after), '--app', app], { env })
  t.match(await compare({ users: [] }, {}), {
    exit: 0,
    usersCompared: false,
    changes: { length: 0 },
    notes: ['the old file has none'],
  })
  t.match(await compare({ users: [] }, auditorWithFinance), {
    exit: 1,
    changes: { length: 1, 0: { kind: 'role' } },
  })
  t.match(await compare({}, { components: { 'org.keycloak.storage.UserStorageProvider': [{}] } }), {
    usersCompared: true,
    notes: ['Users were compared', 'LDAP'],
  })
})

t.test('diff follows a change in the code, and a public route comes first', async (t) => {
  const from = (old, routes) =>
    diff({}, {}, '--old-app', saveApp({}, old), '--app', saveApp({}, routes))
  t.match(await from(ROUTES, "{ 'POST /refunds': { role: 'auditor' }, '/me': 'public' }"), [
    1,
    /^! GET \/me becomes public/,
    "+ aud, bob gain POST /refunds, since the route's access changed from role finance to role auditor",
  ])
  t.match(await from("{ '/a': 'deny' }", "{ '/a': { role: 'boss', check: () => false } }"), [
    1,
    '+ ann gains GET /a (conditional)',
  ])
  t.match(await from("{ '/a': { check: () => false } }", "{ '/a': { check: () => true } }"), [
    1,
    /^! .* may gain GET \/a/,
  ])
  t.strictSame(
    await from("{ '/a/:id': { role: 'boss' } }", "{ '/a/:key': { role: 'boss' } }"),
    [0],
    'a renamed parameter is no change',
  )
})

t.test('a change to the Authorization settings may be a gain', async (t) => {
  const flags = [
    '--app',
    saveApp(
      { authorizedParties: ['web'], introspection: { clientId: 'demo-api', clientSecret: 'x' } },
      "{ '/a': { permissions: [{ resource: 'orders', scope: 'view' }] } }",
    ),
  ]
  const granting = (name) => ({ clients: [web, resourceServer({ orders: { view: name } })] })
  t.strictSame(await diff(granting('boss'), granting('boss'), ...flags), [0])
  t.match(await diff(granting('boss'), granting('auditor'), ...flags), [
    1,
    /may gain GET \/a, since the Authorization settings have changed/,
  ])
})

t.test('every failure of diff exits with 2', async (t) => {
  t.match(await diff({}, { unknownField: 1 }), [2, 'Keycloak would not import it'])
  t.match(await diff({ unknownField: 1 }, {}), [0], 'a change may correct the old file')
  t.match(
    await diff(
      {},
      {},
      '--app',
      saveApp("{ rules: [{ path: '/none', access: 'public' }] }", ROUTES),
    ),
    [2, 'the app does not boot'],
  )
  t.match(await realmgate(['diff', fileWith({}), saveText('{'), '--app', app], { env }), {
    code: 2,
  })
  t.match(await realmgate(['diff', fileWith({})]), { code: 2, stderr: 'needs two realms' })
})

t.test('names stay text in a terminal and in Markdown', async (t) => {
  const username = 'x\n```\n<img src=x> @all \u001b[2J\u202e'
  const after = { users: [...base.users, person(username, { email: undefined })] }
  const print = async (...args) => (await realmgate([...args, '--app', app], { env })).stdout
  const markdown = await print('diff', fileWith({}), fileWith(after), '--markdown')
  for (const text of [
    markdown,
    await print('diff', fileWith({}), fileWith(after)),
    await print('who', '/me', '--realm', fileWith(after)),
  ]) {
    t.match(text, 'x\\u000a```\\u000a<img src=x> @all \\u001b[2j\\u202e')
  }
  t.strictSame(markdown.match(/^ *```.*/gm), ['```diff', '```'])
  t.notMatch(markdown.replace(/^```diff$.*^```$/ms, ''), '<img')
})

t.test('Markdown for a huge change fits in a comment, and says what it leaves out', async (t) => {
  const many = Array.from({ length: 900 }, (_, at) => `role-${at}`)
  const rolesOf = (...included) => ({
    roles: { realm: [...base.roles.realm, ...many.map((name) => role(name, ...included))] },
  })
  const { code, stdout } = await realmgate(
    ['diff', fileWith(rolesOf()), fileWith(rolesOf('finance')), '--app', app, '--markdown'],
    { env },
  )
  t.match([code, stdout.length < 65_536, stdout], [1, true, /900 gains.*more lines are left out/s])
})

const appFlags = (routes, options = {}) => ['--app', saveApp(options, routes)]
const audWith = (...realmRoles) => ({ users: [person('aud', { realmRoles })] })

t.test('a gain counts although the status stays conditional or unknown', async (t) => {
  const ownerOr = (choice) => `{ '/a': { anyOf: [{ check: () => false }, ${choice}] } }`
  const flags = appFlags(ownerOr("{ role: 'finance', maxAgeSeconds: 60 }"))
  t.strictSame(await diff(audWith(), audWith('boss'), ...flags), [
    1,
    '+ aud gains GET /a (conditional), since they now have the role boss',
  ])
  t.match(await diff(audWith('boss'), audWith(), ...flags), [
    0,
    '- aud loses some access to GET /a',
  ])
  t.strictSame(await diff(audWith('boss'), audWith('boss', 'finance'), ...flags), [0])
  t.match(
    await diff({}, {}, '--old-app', flags[1], ...appFlags(ownerOr('{ maxAgeSeconds: 60 }'))),
    [1, 'whoever meets the new requirements gains GET /a'],
  )

  const inOrganization = (part) =>
    saveApp({}, `{ '/:org': { organization: { alias: (request) => request.${part}.org } } }`)
  const realm = withOrganizations({ acme: ['ann'], beta: [] })
  t.match(
    await diff(
      realm,
      realm,
      '--old-app',
      inOrganization('params'),
      '--app',
      inOrganization('query'),
    ),
    [1, '! any user may gain GET /:org'],
  )

  const scripted = (name) => ({
    clients: [{ ...web, protocolMappers: [audienceMapper, mapper(name, {})] }],
  })
  t.strictSame(await diff(scripted('script-a.js'), scripted('script-a.js')), [0])
  t.match(await diff(scripted('script-a.js'), scripted('script-b.js')), [1, 'may gain'])
  t.match(
    await diff(
      { ...scripted('script-a.js'), ...audWith() },
      { ...scripted('script-a.js'), ...audWith('boss') },
    ),
    [
      1,
      '! aud may gain POST /refunds, since they now have the role boss, and the client has a mapper',
    ],
  )
})

t.test('a role that an Authorization policy names may be a gain', async (t) => {
  const flags = appFlags("{ '/a': { permissions: [{ resource: 'orders', scope: 'view' }] } }", {
    authorizedParties: ['web'],
    introspection: { clientId: 'demo-api', clientSecret: 'x' },
  })
  const server = resourceServer({ orders: { view: 'finance' } })
  const realm = (roles, client = web, api = server) => ({
    clients: [client, api],
    ...audWith(...roles),
  })
  t.strictSame(await diff(realm([]), realm(['boss']), ...flags), [
    1,
    '! aud may gain GET /a, since they now have the role boss, and an Authorization policy names that',
  ])
  t.strictSame(
    [
      await diff(realm([]), realm(['auditor']), ...flags),
      await diff(realm(['boss']), realm([]), ...flags),
    ],
    [[0], [0]],
  )
  const [narrow, byToken] = [
    { ...web, fullScopeAllowed: false },
    resourceServer({ orders: { view: 'finance' } }, 'false'),
  ]
  t.match(await diff(realm([], narrow, byToken), realm([], web, byToken), ...flags), [
    1,
    'the scope of web now has the role finance',
  ])
  t.strictSame(
    [
      await diff(realm([], narrow, byToken), realm(['boss'], narrow, byToken), ...flags),
      await diff(realm([], narrow), realm([]), ...flags),
    ],
    [[0], [0]],
    'the client cannot carry the role, or the policy does not read the token',
  )
  const negative = structuredClone(server)
  negative.authorizationSettings.policies[0].logic = 'NEGATIVE'
  t.match(await diff(realm(['boss'], web, negative), realm([], web, negative), ...flags), [
    1,
    'they no longer have the role boss',
  ])
})

t.test('without users, a route that needs two things is not overlooked', async (t) => {
  const none = { users: [] }
  const flags = appFlags("{ '/a': { allRoles: ['finance', 'approver'] } }")
  const rolesWith = (...included) => ({
    ...none,
    roles: {
      realm: [
        ...['finance', 'approver', 'boss'].map((name) => role(name)),
        role('auditor', ...included),
      ],
    },
  })
  t.strictSame(await diff(rolesWith(), rolesWith('finance'), ...flags), [
    1,
    '! holders of the role auditor may gain GET /a, since auditor now includes finance, and they may have the rest of what the route needs',
  ])
  t.match(
    await diff(
      { ...rolesWith(), clients: [{ ...web, fullScopeAllowed: false }] },
      rolesWith(),
      ...flags,
    ),
    [1, '+ holders of the role finance and approver gain GET /a'],
  )
  t.match(
    await diff(
      rolesWith(),
      rolesWith(),
      '--old-app',
      saveApp({}, "{ '/a': { allRoles: ['finance', 'approver', 'boss'] } }"),
      ...flags,
    ),
    [1, 'finance and approver gain GET /a'],
  )
  t.match((await who('/a', rolesWith(), ...flags)).callers, [
    { names: ['finance and approver'], status: 200 },
  ])

  const byClientRole = (realm) => ({
    ...realm,
    roles: { ...realm.roles, client: { 'demo-api': [{ name: 'use' }] } },
    clients: [{ clientId: 'web' }, { clientId: 'demo-api', bearerOnly: true }],
  })
  t.match(await diff(byClientRole(rolesWith()), byClientRole(rolesWith('finance'))), [
    1,
    'auditor may gain POST /refunds',
  ])
})

t.test('other ways to gain', async (t) => {
  const files = "'/files/*': 'public'"
  t.strictSame(
    await diff(
      {},
      {},
      '--old-app',
      saveApp({}, `{ ${files}, '/files/secret': { role: 'boss' } }`),
      ...appFlags(`{ ${files} }`),
    ),
    [
      1,
      '! GET /files/secret becomes public, since the route is gone, and GET /files/* now serves its URLs',
    ],
  )
  t.strictSame(await diff({}, { registrationAllowed: true }), [
    1,
    '+ anyone who registers gains GET /me, since user registration is now on',
  ])
  const adminCli = { clientId: 'admin-cli', publicClient: true, directAccessGrantsEnabled: true }
  t.strictSame(await diff({}, { clients: [web, adminCli] }), [0])
  const mapped = { clients: [web, { ...adminCli, protocolMappers: [audienceMapper] }] }
  t.strictSame(await diff({}, mapped), [0], 'a built-in client is refused')
  const listing = appFlags(ROUTES, { authorizedParties: ['web', 'admin-cli'] })
  t.match(await diff({}, mapped, ...listing), [1, 'through admin-cli'])

  const withGroup = { ...withOrganizations({ acme: [], beta: [] }), users: [] }
  const without = {
    ...withGroup,
    organizations: withGroup.organizations.map((each) => ({ ...each, groups: [] })),
  }
  t.match(await diff(without, withGroup, '--app', organizationApp), {
    length: 3,
    0: 1,
    1: '+ members of /leads of acme gain GET /orgs/:org/money in acme',
  })
  t.match(await diff(withGroup, without, '--app', organizationApp), [
    0,
    '- members of /leads of acme lose',
  ])
})

t.test('two groups with one path are refused', async (t) => {
  t.match(await diff({}, { groups: [...base.groups, { name: 'staff/north' }] }), [
    2,
    'have the path "/staff/north"',
  ])
})

t.test('who names a built-in client that authorizedParties admits, as not examined', async (t) => {
  const flags = appFlags("{ '/a': { role: 'finance' } }", {
    authorizedParties: ['web', 'admin-cli'],
  })
  const file = saveJson({ realm: 'shop', enabled: true, clients: [web] })
  const { stdout, stderr } = await realmgate(['who', 'GET /a', '--realm', file, ...flags], { env })
  t.match(stdout + stderr, /built-in client "admin-cli", whose tokens were not examined/)
})
