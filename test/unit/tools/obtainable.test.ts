// Who can obtain access, and the changes that widen it without changing anyone's roles.
import { readFileSync, writeFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { stepUpSettings } from '../../../src/tools/init/step-up-flow.js'
import { realmgate, realmgateJson, saveApp, saveJson, saveText } from '../../support/cli.js'
import {
  attributeMapper,
  audienceMapper,
  groupsMapper,
  hardcodedClaim,
  mapper,
  organizationGroupsMapper,
  partnerMapper,
  person,
  profileWith,
} from '../../support/realms.js'

const env = { KEYCLOAK_ISSUER: 'http://localhost/realms/shop' }
const api = { clientId: 'demo-api', bearerOnly: true }
const web = { clientId: 'web', protocolMappers: [audienceMapper, groupsMapper] }
const base = {
  realm: 'shop',
  enabled: true,
  roles: { realm: ['finance', 'approver', 'other'].map((name) => ({ name })) },
  groups: [
    { name: 'staff', realmRoles: ['finance'] },
    { name: 'guests', subGroups: [{ name: 'north' }] },
  ],
  users: [person('ann', { realmRoles: ['finance'] }), person('bob', { groups: ['/guests/north'] })],
  clients: [web, api],
}
const app = saveApp({}, "{ 'POST /refunds': { role: 'finance' } }")
const fileOf = (change) => (typeof change === 'string' ? change : saveJson({ ...base, ...change }))
const withWeb = (more, ...mappers) => ({
  clients: [{ ...web, ...more, protocolMappers: [...web.protocolMappers, ...mappers] }, api],
})
const appWith = (access, options = {}) => saveApp(options, `{ 'POST /refunds': ${access} }`)

async function diff(before, after, module = app, ...flags) {
  const { code, stdout, stderr } = await realmgate(
    ['diff', fileOf(before), fileOf(after), '--app', module, ...flags],
    { env },
  )
  return [
    code,
    ...(code === 2 ? [stderr] : stdout.split('\n').filter((line) => /^[-+!#] /.test(line))),
  ]
}
const who = (change, module = app, ...flags) =>
  realmgateJson(['who', 'POST /refunds', '--realm', fileOf(change), '--app', module, ...flags], {
    env,
  })
const codesOf = async (change, module = app) =>
  (
    await realmgateJson(['check', '--realm', fileOf(change), '--app', module], { env })
  ).problems.map(({ level, code }) => `${level} ${code}`)
const exportOf = async (change) =>
  saveText((await realmgate(['export', '--users', '--realm', fileOf(change)], { env })).stdout)

/** The change gives exactly these lines, also between exports, and an export is no change from its realm. */
async function widens(t, before, after, lines, module = app) {
  const exports = [await exportOf(before), await exportOf(after)]
  t.strictSame(await diff(before, after, module), [1, ...lines])
  t.strictSame(await diff(...exports, module), [1, ...lines], 'between exports')
  t.strictSame(await diff(exports[1], after, module, '--strict'), [0], 'an export is no change')
}

const department = (claim) => withWeb({}, attributeMapper('department', claim))
const editable = { components: profileWith('department', ['user']) }

t.test('an attribute that users can edit', async (t) => {
  const reason =
    'users can edit the attribute "department", which the mapper "department" writes into the claim realm_access.roles'
  const mapped = department('realm_access.roles')
  await widens(t, {}, { ...mapped, ...editable }, [
    `+ any user gains POST /refunds, since ${reason}`,
  ])
  t.strictSame((await who({ ...mapped, ...editable })).obtainable, [
    { kind: 'any user', clients: ['web'], reasons: [reason], names: [''] },
  ])
  t.strictSame(await codesOf({ ...mapped, ...editable }), ['error claim_editable'])
  const adminsOnly = { ...mapped, components: profileWith('department', ['admin']) }
  t.strictSame([await diff({}, adminsOnly), await codesOf(adminsOnly)], [[0], []])
  t.strictSame(await diff({}, { ...department('phone_number'), ...editable }, app, '--strict'), [0])

  for (const [name, change, module] of [
    [
      'unmanaged',
      { ...mapped, components: profileWith('x', [], { unmanagedAttributePolicy: 'ENABLED' }) },
    ],
    ['before Keycloak 24', { ...mapped, keycloakVersion: '22.0.5' }],
    ['a last name', withWeb({}, attributeMapper('lastName', 'realm_access.roles'))],
    [
      'a property',
      withWeb(
        {},
        mapper('oidc-usermodel-property-mapper', {
          'user.attribute': 'firstName',
          'claim.name': 'realm_access',
        }),
      ),
    ],
    ['groups', { ...department('groups'), ...editable }, appWith("{ anyGroup: ['/staff'] }")],
    [
      'client roles',
      { ...department('resource_access.demo-api.roles'), ...editable },
      appWith("{ role: { client: 'demo-api', name: 'x' } }"),
    ],
    [
      'organization',
      { ...department('organization'), ...editable },
      appWith("{ organization: { alias: 'acme' } }"),
    ],
    ['acr', { ...department('acr'), ...editable }, appWith("{ acr: ['gold'] }")],
    [
      'aud',
      {
        clients: [
          web,
          api,
          { clientId: 'blog', protocolMappers: [attributeMapper('department', 'aud')] },
        ],
        ...editable,
      },
    ],
    [
      'rolesFrom',
      { ...department('app.tier'), ...editable },
      appWith(
        "{ role: 'finance' }",
        "{ rolesFrom: ({ app }) => app?.tier === 'x' ? ['finance'] : [] }",
      ),
    ],
  ]) {
    t.match(await diff({}, change, module), { 0: 1 }, name)
    t.ok((await codesOf(change, module)).includes('error claim_editable'), name)
  }
  const byCheck = appWith('{ check: ({ claims }, { params }) => claims.tenant === params.tenant }')
  t.match(await diff(department('tenant'), { ...department('tenant'), ...editable }, byCheck), [
    1,
    'any user gains',
  ])
  t.match(await diff({}, withWeb({}, hardcodedClaim('tenant', 'x')), byCheck), [
    1,
    'a function or a policy reads its claim',
  ])
  t.match(
    await diff(
      {},
      { ...department('groups'), ...editable },
      appWith("{ role: 'finance', anyGroup: ['/x'] }"),
    ),
    [1, /^! any user may gain .* they may have the rest/],
  )
})

const partner = {
  alias: 'partner',
  providerId: 'oidc',
  config: { tokenUrl: 'https://partner.test/token', clientSecret: 'hush' },
}
const withPartner = (mappers = [], more = {}) => ({
  identityProviders: [{ ...partner, ...more }],
  identityProviderMappers: mappers,
})
const grantsRole = (role) =>
  withPartner([partnerMapper('oidc-hardcoded-role-idp-mapper', { role })])

t.test('an identity provider', async (t) => {
  const gains = '+ anyone from the identity provider partner gains POST /refunds, since'
  await widens(t, withPartner(), grantsRole('finance'), [
    `${gains} its mapper "everyone" grants the role finance`,
  ])
  await widens(
    t,
    {},
    withPartner([partnerMapper('saml-advanced-group-idp-mapper', { group: '/staff' })]),
    [`${gains} its mapper "everyone" can grant the group /staff`],
  )
  await widens(
    t,
    {},
    withPartner(),
    [`${gains} its users can now get an account`],
    appWith("'authenticated'"),
  )
  const byClaim = (value) =>
    withPartner([
      partnerMapper('oidc-role-idp-mapper', {
        role: 'finance',
        claim: 'team',
        'claim.value': value,
      }),
    ])
  await widens(t, byClaim('a'), byClaim('b'), [
    `${gains} its mapper "everyone" can grant the role finance, and the settings for that have changed`,
  ])
  const imported = withPartner([
    partnerMapper('oidc-user-attribute-idp-mapper', { claim: 'd', 'user.attribute': 'department' }),
  ])
  const mapped = department('realm_access.roles')
  await widens(t, mapped, { ...mapped, ...imported }, [
    `${gains} its mapper "everyone" sets "department", which the mapper "department" writes into the claim realm_access.roles`,
  ])
  const acme = (more) => ({
    ...withPartner(),
    organizationsEnabled: true,
    organizations: [{ name: 'acme', ...more }],
  })
  await widens(
    t,
    acme(),
    acme({ identityProviders: [{ alias: 'partner' }] }),
    [`${gains} its users join the organization acme`],
    appWith("{ organization: { alias: 'acme' } }"),
  )
  await widens(
    t,
    withPartner(),
    withPartner([], { config: { tokenUrl: 'https://other.test/token' } }),
    [
      '! access may have widened, since the settings of the identity provider partner have changed, such as its address, keys or filter',
    ],
  )
  t.match(await diff(withPartner(), withPartner([partnerMapper('script-mapper.js', {})])), [
    1,
    'cannot simulate its type',
  ])
  t.match(await diff(withPartner(), grantsRole('realm-management.manage-users')), [
    1,
    /partner can obtain any access by manage-users, since its mapper/,
  ])
  t.match(await diff(grantsRole('finance'), withPartner(), app, '--strict'), [
    1,
    /^- anyone from .* loses/,
  ])
  for (const harmless of [
    grantsRole('other'),
    withPartner([
      partnerMapper('oidc-user-attribute-idp-mapper', { 'user.attribute': 'phoneNumber' }),
    ]),
    withPartner([], {
      displayName: 'P',
      config: { ...partner.config, clientSecret: 'new', guiOrder: '2', disableNonce: 'false' },
    }),
    { ...grantsRole('finance'), identityProviders: [{ ...partner, enabled: false }] },
  ]) {
    t.strictSame(await diff(withPartner(), harmless, app, '--strict'), [0])
  }

  t.match(await who(grantsRole('finance'), app, '--user', 'bob'), {
    callers: [{ status: 403 }],
    obtainable: [{ kind: 'identity provider', names: ['partner'] }],
  })
  const exported = await exportOf(grantsRole('finance'))
  t.notMatch(readFileSync(exported, 'utf8'), /partner\.test|hush/)
  t.equal(readFileSync(await exportOf(exported), 'utf8'), readFileSync(exported, 'utf8'))
  t.match(
    (await realmgate(['routes', '--realm', exported, '--app', app], { env })).stdout,
    /can obtain access.*identity provider partner/,
  )
  t.match(await diff({}, { attributes: { 'realmgate.v2.x': '{}' } }), [2, 'from a newer Realmgate'])
})

t.test("an administrator's rights", async (t) => {
  const bobWith = (...names) => ({
    users: [person('bob', { clientRoles: { 'realm-management': names } })],
  })
  const many = saveApp({}, "{ '/a': { role: 'finance' }, '/b': { role: 'approver' } }")
  for (const right of [
    'manage-users',
    'impersonation',
    'manage-clients',
    'create-client',
    'manage-realm',
    'manage-identity-providers',
    'realm-admin',
  ]) {
    await widens(
      t,
      bobWith(),
      bobWith(right),
      [
        `+ bob can obtain any access by ${right}, since they now have the role ${right} of client realm-management`,
      ],
      many,
    )
  }
  t.strictSame(
    await diff(
      bobWith(),
      bobWith('view-users', 'view-clients', 'manage-events', 'manage-organizations'),
      app,
      '--strict',
    ),
    [0],
  )
  t.strictSame(await diff(bobWith('realm-admin'), bobWith('manage-users')), [
    0,
    '- bob can no longer obtain access by realm-admin, since they no longer have the role realm-admin of client realm-management',
  ])
  const job = { clients: [web, api, { ...web, clientId: 'job', serviceAccountsEnabled: true }] }
  t.match(await diff({ ...job, ...bobWith() }, { ...job, ...bobWith('view-clients') }), [
    1,
    'by view-clients',
  ])
  const helpdesk = {
    users: [],
    groups: [{ name: 'helpdesk', clientRoles: { 'realm-management': ['manage-users'] } }],
  }
  t.match(await diff({ users: [], groups: [{ name: 'helpdesk' }] }, helpdesk), {
    length: 2,
    1: '+ members of /helpdesk can obtain any access',
  })
  t.match((await who(bobWith('impersonation'))).obtainable, {
    length: 1,
    0: { kind: 'user', names: ['bob'], rights: ['impersonation'] },
  })
  t.match(
    await diff(
      {},
      withWeb({}, mapper('oidc-hardcoded-role-mapper', { role: 'realm-management.realm-admin' })),
    ),
    [1, 'writes a role of realm-management'],
  )

  const delegated = (scope, ...realmRoles) => ({
    adminPermissionsEnabled: true,
    users: [person('bob', { realmRoles })],
    clients: [
      web,
      api,
      {
        clientId: 'admin-permissions',
        authorizationServicesEnabled: true,
        authorizationSettings: {
          policies: [
            { name: 'p', type: 'role', config: { roles: '[{"id":"other"}]' } },
            {
              name: 'q',
              type: 'scope',
              config: { scopes: `["${scope}"]`, applyPolicies: '["p"]' },
            },
          ],
        },
      },
    ],
  })
  await widens(t, delegated('view'), delegated('manage'), [
    '! access may have widened, since there is a change in the admin permissions in admin-permissions, and Realmgate cannot work out the effect',
  ])
  await widens(t, delegated('manage'), delegated('manage', 'other'), [
    '+ bob can obtain any access by admin permissions, since they now have the role other',
  ])
})

function withStepUp(edit = () => undefined) {
  const { attributes, flows } = structuredClone(stepUpSettings(['gold']))
  edit(
    flows.authenticationFlows.at(-1).authenticationExecutions,
    flows.authenticatorConfig.at(-1).config,
    flows,
  )
  return { attributes, ...flows }
}

t.test('a step-up', async (t) => {
  const module = appWith("{ acr: ['gold'], maxAgeSeconds: 300 }")
  const weakened = '+ the step-up of POST /refunds is weakened, since'
  const strong = withStepUp()
  t.strictSame(await codesOf(strong, module), [])
  for (const [change, cause, code] of [
    [
      withWeb({ attributes: { 'acr.loa.map': '{"gold":1}' } }),
      'the client web maps gold to level 1',
      'warning step_up_weak',
    ],
    [
      withWeb({}, hardcodedClaim('acr', 'gold')),
      'the mapper "fixed acr" sets acr to gold',
      'warning step_up_weak',
    ],
    [
      withWeb({}, hardcodedClaim('auth_time', '9')),
      'the mapper "fixed auth_time" sets auth_time to 9',
      'warning step_up_weak',
    ],
    [{ attributes: { 'acr.loa.map': '{"gold":1}' } }, 'the realm maps gold to level 1'],
    [
      withStepUp((steps) => (steps[1].authenticator = 'allow-access-authenticator')),
      'level 2 of the flow "step-up" needs no second factor, and the flow "step-up" no longer has auth-otp-form and now has allow-access-authenticator',
      'warning step_up_weak',
    ],
    [
      withStepUp((_steps, config) => (config['loa-max-age'] = '301')),
      'level 2 of the flow "step-up" is now remembered for 301 s, and the flow "step-up" has other settings for conditional-level-of-authentication',
      'error acr_outlasts_max_age',
    ],
  ]) {
    await widens(t, strong, { ...strong, ...change }, [`${weakened} ${cause}`], module)
    t.strictSame(await codesOf({ ...strong, ...change }, module), code ? [code] : [])
  }
  for (const change of [
    {},
    { ...strong, attributes: {} },
    { ...strong, browserFlow: 'browser' },
    { ...strong, ...withWeb({ defaultClientScopes: ['basic'] }) },
  ]) {
    t.strictSame(await codesOf(change, module), ['error acr_unreachable'])
  }
  const remembered = withStepUp((_steps, config) => delete config['loa-max-age'])
  const inTwoParts = appWith("{ acr: ['gold'] }", {
    rules: [{ path: '/**', access: { maxAgeSeconds: 300 } }],
  })
  t.strictSame(await codesOf(remembered, inTwoParts), ['error acr_outlasts_max_age'])
  t.match((await who({}, module)).notes, ['No flow reaches the acr "gold"'])
  const fixed = await who(
    withWeb({}, hardcodedClaim('acr', 'gold')),
    appWith("{ acr: ['gold'] }"),
    '--user',
    'bob',
  )
  t.match(fixed.callers, [{ status: 200 }])
})

t.test('flows, and other settings that are not simulated', async (t) => {
  const flow = (...authenticators) => ({
    authenticationFlows: [
      {
        id: 'own',
        alias: 'own',
        providerId: 'basic-flow',
        topLevel: true,
        authenticationExecutions: authenticators.map((authenticator) => ({
          authenticator,
          requirement: 'REQUIRED',
        })),
      },
    ],
  })
  const policy = (enabled) => ({
    clientPolicies: {
      policies: [
        {
          name: 'no passwords',
          enabled,
          conditions: [{ condition: 'client-roles', configuration: { roles: ['strict'] } }],
        },
      ],
    },
  })
  const registration = (config, types = []) => ({
    components: {
      'org.keycloak.services.clientregistration.policy.ClientRegistrationPolicy': [
        { providerId: 'trusted-hosts', subType: 'anonymous', config },
        {
          providerId: 'allowed-protocol-mappers',
          subType: 'authenticated',
          config: { 'allowed-protocol-mapper-types': types },
        },
      ],
    },
  })
  const keys = (providerId) => ({
    components: { 'org.keycloak.keys.KeyProvider': [{ name: 'key', providerId }] },
  })
  const actions = (more) => ({
    requiredActions: ['VERIFY_EMAIL', 'UPDATE_PASSWORD', 'CONFIGURE_TOTP'].map((alias, at) => ({
      alias,
      enabled: true,
      ...(at === 0 && more),
    })),
  })
  const noPassword = flow('auth-username-form')
  for (const [before, after, cause] of [
    [
      {},
      { ...noPassword, browserFlow: 'own' },
      /the browser flow is now "own", and no longer has auth-username-password-form/,
    ],
    [
      {},
      { ...noPassword, ...withWeb({ authenticationFlowBindingOverrides: { browser: 'own' } }) },
      /the browser flow of the client web is now "own"/,
    ],
    [
      withPartner(),
      { ...flow('idp-auto-link'), ...withPartner([], { firstBrokerLoginFlowAlias: 'own' }) },
      /now has idp-auto-link/,
    ],
    [
      { ...flow('auth-otp-form'), ...withPartner([], { postBrokerLoginFlowAlias: 'own' }) },
      withPartner(),
      /post login flow .* is now unset/,
    ],
    [
      { resetPasswordAllowed: true },
      { ...noPassword, resetCredentialsFlow: 'own', resetPasswordAllowed: true },
      /no longer has .*reset-credential-email/,
    ],
    [policy(true), policy(false), /the client policy "no passwords" is gone or disabled/],
    [
      registration({}),
      registration({ 'trusted-hosts': ['10.0.0.1'] }),
      /anonymous client registration/,
    ],
    [
      registration({}),
      registration({}, ['oidc-hardcoded-role-mapper']),
      /the mappers that a client may register/,
    ],
    [keys('rsa-generated'), keys('rsa'), /imported signing keys/],
    [
      {},
      {
        components: {
          'org.keycloak.models.workflow.WorkflowProvider': [{ providerId: 'default' }],
        },
      },
      /workflows/,
    ],
    [{}, { resetPasswordAllowed: true }, /Forgot password/],
    [
      ...['a', 'b'].map((host) => ({ resetPasswordAllowed: true, smtpServer: { host } })),
      /its mail server/,
    ],
    [{}, { otpPolicyType: 'totp', otpPolicyLookAheadWindow: 2000 }, /the OTP policy/],
    [actions(), actions({ enabled: false }), /VERIFY_EMAIL, which is off/],
    [
      actions({ defaultAction: true }),
      actions(),
      /the default required action VERIFY_EMAIL is gone/,
    ],
    [
      withWeb({ publicClient: true }),
      withWeb({ publicClient: true, redirectUris: ['https://other.test/back'] }),
      /tokens to https:\/\/other.test$/,
    ],
    [
      { ...policy(true), roles: { ...base.roles, client: { web: [{ name: 'strict' }] } } },
      policy(true),
      /a change in the client policy/,
    ],
    [{ verifyEmail: true }, {}, /verify their email/],
    [{}, withWeb({ directAccessGrantsEnabled: true }), /"Direct access grants" on/],
    [{}, withWeb({ publicClient: true }), /web is now public/],
    [{}, withWeb({ clientAuthenticatorType: 'client-x509' }), /web authenticates in another way/],
    [{ clients: [web, { ...api, enabled: false }] }, {}, /demo-api is now enabled/],
  ]) {
    for (const sides of [
      [before, after],
      [await exportOf(before), await exportOf(after)],
    ]) {
      t.match(await diff(...sides), { length: 2, 0: 1, 1: cause })
    }
  }
  for (const harmless of [
    noPassword,
    { loginTheme: 'other' },
    withWeb({ redirectUris: ['https://other.test/back'] }),
    keys('rsa'),
    registration({}),
  ]) {
    t.strictSame(await diff({}, harmless, app, '--strict'), [0])
  }
  t.match((await who(policy(true))).notes, [
    /^Not examined: the client policy "no passwords"; workflows/,
  ])
})

t.test("what a flow's condition tests", async (t) => {
  const refusing = (authenticator, config) => ({
    browserFlow: 'own',
    authenticatorConfig: [{ alias: 'test', config }],
    authenticationFlows: [
      {
        alias: 'own',
        topLevel: true,
        authenticationExecutions: [
          { authenticator: 'auth-username-password-form', requirement: 'REQUIRED' },
          { flowAlias: 'deny', requirement: 'CONDITIONAL' },
        ],
      },
      {
        alias: 'deny',
        authenticationExecutions: [
          { authenticator, authenticatorConfig: 'test', requirement: 'REQUIRED' },
          { authenticator: 'deny-access-authenticator', requirement: 'REQUIRED' },
        ],
      },
    ],
  })
  const ann = (more) => ({ users: [person('ann', { realmRoles: ['finance'], ...more })] })
  const byRole = refusing('conditional-user-role', { condUserRole: 'other', negate: 'true' })
  await widens(
    t,
    { ...byRole, ...ann() },
    { ...byRole, ...ann({ realmRoles: ['finance', 'other'] }) },
    ['! ann may gain any route, since they now have the role other, and the flow "own" tests that'],
  )
  t.match((await who(byRole)).notes, [/Not examined: whom the flow "own" refuses/])
  const byAttribute = refusing('conditional-user-attribute', { attribute_name: 'department' })
  await widens(
    t,
    { ...byAttribute, ...ann() },
    { ...byAttribute, ...ann({ attributes: { department: ['x'] } }) },
    [
      '! ann may gain any route, since their attribute "department" has changed, and the flow "own" tests that',
    ],
  )
  t.match(await diff(byAttribute, { ...byAttribute, ...editable }), [
    1,
    'users can now set the attribute "department"',
  ])
  const byScope = refusing('conditional-client-scope', { client_scope: 'phone' })
  t.match(
    await diff(byScope, {
      ...byScope,
      ...withWeb({ defaultClientScopes: ['basic', 'roles', 'phone'] }),
    }),
    [1, 'the client scope phone has changed for web'],
  )
})

t.test(
  'without users, a setting that gives some users part of a route is a possible gain',
  async (t) => {
    const both = appWith("{ allRoles: ['finance', 'approver'] }")
    const viaRole = (...roles) => ({
      roles: { ...base.roles, client: { 'demo-api': [{ name: 'editor' }, { name: 'viewer' }] } },
      clients: [{ clientId: 'web', fullScopeAllowed: false }, api],
      scopeMappings: [{ client: 'web', roles }],
      clientScopeMappings: { 'demo-api': [{ client: 'web', roles: ['viewer'] }] },
    })
    const acme = (enabled) => ({
      organizationsEnabled: true,
      organizations: [{ name: 'acme', enabled }],
    })
    for (const [before, after, cause, module = app] of [
      [viaRole(), viaRole('finance'), /the scope of web now has the role finance/],
      [{}, department('realm_access.roles'), /now has the mapper "department", and it copies/],
      [
        {},
        withWeb(
          {},
          mapper('oidc-role-name-mapper', { role: 'other', 'new.role.name': 'approver' }),
        ),
        /holders of the role other may gain .* now has the mapper/,
        both,
      ],
      [
        acme(false),
        acme(true),
        /the organization acme is now enabled/,
        appWith("{ organization: { alias: 'acme' } }"),
      ],
    ]) {
      t.match(await diff({ ...before, users: [] }, { ...after, users: [] }, module), [1, cause])
    }
  },
)

t.test('a token exchange, and the limits on an attribute that users edit', async (t) => {
  const partner = {
    ...web,
    clientId: 'partner',
    standardFlowEnabled: false,
    attributes: { 'standard.token.exchange.enabled': 'true' },
  }
  const withJob = (...protocolMappers) => ({
    clients: [
      partner,
      api,
      {
        clientId: 'job',
        standardFlowEnabled: false,
        serviceAccountsEnabled: true,
        protocolMappers,
      },
    ],
    users: [
      {
        username: 'service-account-job',
        enabled: true,
        serviceAccountClientId: 'job',
        realmRoles: ['finance'],
      },
    ],
  })
  t.match(
    await diff(
      withJob(),
      withJob(mapper('oidc-audience-mapper', { 'included.client.audience': 'partner' })),
    ),
    [1, '+ service-account-job gains POST /refunds through partner'],
  )
  t.match(
    await diff({ clients: [{ ...partner, attributes: {} }, api] }, { clients: [partner, api] }),
    [1, /now has "Standard Token Exchange" on/],
  )

  const limited = (validations) => ({
    ...department('realm_access.roles'),
    userProfile: {
      attributes: [{ name: 'department', permissions: { edit: ['user'] }, validations }],
    },
  })
  t.match(await diff(limited({ options: { options: ['other'] } }), limited({})), [
    1,
    'the settings for that have changed',
  ])
})

t.test('requirements are compared themselves, whoever is in the file', async (t) => {
  const realm = { users: [], organizationsEnabled: true, organizations: [{ name: 'acme' }] }
  const options = { introspection: { clientId: 'demo-api', clientSecret: 'x' } }
  const compare = (old, current, newOptions = options) =>
    diff(realm, realm, appWith(current, newOptions), '--old-app', appWith(old, options))
  const inOrganization = (more) =>
    `{ organization: { alias: (request) => request.params.org${more} } }`
  for (const [stricter, wider] of [
    [inOrganization(", role: 'finance'"), inOrganization('')],
    [inOrganization(", role: 'finance'"), inOrganization(", anyRole: ['finance', 'other']")],
    [inOrganization(", anyRole: ['finance', 'other']"), inOrganization('')],
    ["{ organization: { alias: 'acme', role: 'finance' } }", "{ organization: { alias: 'acme' } }"],
    ["{ role: 'finance', introspect: true }", "{ role: 'finance' }"],
    ["{ role: 'new' }", "{ anyRole: ['new', 'newer'] }"],
    ["{ allRoles: ['new', 'newer'] }", "{ anyOf: [{ role: 'newer' }] }"],
    ["{ anyGroup: ['/x'] }", "{ anyGroup: ['/x', '/y'] }"],
    ["'deny'", "{ role: 'new' }"],
  ]) {
    t.match(
      await compare(stricter, wider),
      [1, /^\+ .* gains? POST \/refunds.*, since the route's access changed/],
      wider,
    )
    t.match(await compare(wider, stricter), { 0: 0 }, stricter)
  }
  t.match(await compare("'authenticated'", "'authenticated'", {}), [
    1,
    'no longer has the introspection option',
  ])
})

t.test('any of several roles in an organization', async (t) => {
  const module = appWith("{ organization: { alias: 'acme', anyRole: ['finance', 'approver'] } }")
  const acme = (role) => ({
    ...withWeb({}, organizationGroupsMapper),
    organizationsEnabled: true,
    organizations: [
      {
        name: 'acme',
        groups: [{ id: 'leads', name: 'leads', realmRoles: [role] }],
        members: [{ username: 'ann' }, { username: 'bob', groups: ['leads'] }],
      },
    ],
  })
  const { callers } = await who(acme('approver'), module)
  t.strictSame(
    callers.filter(({ kind }) => kind === 'user').map(({ names }) => names),
    [['bob']],
  )
  t.match(JSON.stringify(callers), 'organization acme > group /leads > role approver')
  t.match(await diff(acme('other'), acme('approver'), module), [1, /bob.* gains? POST .*approver/])
  t.ok(
    (
      await codesOf(
        acme('other'),
        appWith("{ organization: { alias: 'acme', anyRole: ['other', 'typo'] } }"),
      )
    ).includes('error role_unknown'),
  )
})

t.test('a hook may refuse, so its route is conditional, and losing it is a gain', async (t) => {
  function appWithHook(declaration) {
    const file = saveText('')
    writeFileSync(
      `${file}.mjs`,
      `import realmgate, { requireRole } from '${pathToFileURL('dist/index.js')}'
      import cors from '${import.meta.resolve('@fastify/cors')}'
      import helmet from '${import.meta.resolve('@fastify/helmet')}'
      import rateLimit from '${import.meta.resolve('@fastify/rate-limit')}'
      const finance = requireRole('finance')
      const hook = (request, reply) => finance(request, reply)
      export default async function (app) {
        for (const plugin of [cors, helmet, rateLimit]) await app.register(plugin)
        await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'demo-api' })
        const post = (scope, options = {}) => scope.post('/refunds', options, async () => '')
        ${declaration}
      }`,
    )
    return `${file}.mjs`
  }
  const plain = appWithHook('post(app)')
  t.match((await who({}, plain, '--user', 'bob')).callers, [{ status: 200 }])
  for (const declaration of [
    'post(app, { preHandler: hook })',
    "app.register(async (scope) => post(scope.addHook('onRequest', hook)))",
    "post(app.addHook('preHandler', (request, reply) => requireRole('finance')(request, reply)))",
  ]) {
    const module = appWithHook(declaration)
    t.match((await who({}, module, '--user', 'bob')).callers, [
      { status: 'conditional', conditions: [/hooks/] },
    ])
    t.match(await diff({}, {}, plain, '--old-app', module), [
      1,
      /any user gains .* no longer has a hook/,
    ])
  }
  const byCheck = appWith("{ check: (principal) => principal.hasRole('approver') }")
  t.match(
    await diff(
      {},
      { users: [base.users[0], person('bob', { realmRoles: ['approver'] })] },
      byCheck,
    ),
    [1, /^! bob may gain/],
  )
})

t.test('diff names the setting that changed, once', async (t) => {
  const moved = {
    groups: [{ ...base.groups[0], subGroups: [{ name: 'north' }] }, { name: 'guests' }],
    users: [base.users[0], person('bob', { groups: ['/staff/north'] })],
  }
  const since = 'POST /refunds, since the group /guests/north is now /staff/north'
  t.strictSame(await diff({}, moved), [
    1,
    `+ bob gains ${since}`,
    `+ members of /staff/north gain ${since}`,
  ])
  const movedAside = {
    users: [],
    groups: [base.groups[0], { name: 'guests' }, { name: 'top', subGroups: [] }],
  }
  t.strictSame(
    await diff(
      movedAside,
      { users: [], groups: [{ name: 'guests' }, { name: 'top', subGroups: [base.groups[0]] }] },
      app,
      '--strict',
    ),
    [0],
  )

  const acme = (enabled, organizationsEnabled = true) => ({
    ...withWeb({}, organizationGroupsMapper),
    organizationsEnabled,
    organizations: [{ name: 'acme', enabled, members: [{ username: 'ann' }] }],
  })
  const inAcme = appWith("{ organization: { alias: 'acme' } }")
  t.match(await diff(acme(true), acme(false), inAcme), {
    length: 2,
    1: '- ann loses POST /refunds, since the organization acme is now disabled',
  })
  t.match(await diff(acme(true), acme(true, false), inAcme), [0, /since organizations are now off/])
  t.match(
    await diff(
      { users: [person('bob', { groups: ['/staff'] })] },
      { users: [person('bob')], groups: [] },
    ),
    [0, /since the group \/staff is gone$/],
  )
  const inDepartment = (...values) => ({
    ...department('realm_access.roles'),
    users: [person('bob', { attributes: { department: values } })],
  })
  t.strictSame(await diff(inDepartment(), inDepartment('finance')), [
    1,
    '+ bob gains POST /refunds, since their attribute "department" has changed',
  ])
  t.match(await diff({ clients: [{ clientId: 'web' }, api] }, {}), [
    1,
    /^\+ ann gains .* since the client web now has the mapper "oidc-audience-mapper demo-api"$/,
  ])

  const names = Array.from({ length: 20 }, (_, at) => `role-${at}`)
  const twenty = {
    roles: { realm: names.map((name) => ({ name })) },
    users: names.map((name) => person(name, { realmRoles: [name] })),
  }
  const routes = saveApp(
    {},
    JSON.stringify(Object.fromEntries(names.map((role) => [`/${role}`, { role }]))),
  )
  for (const [before, after] of [
    [{}, withWeb({}, mapper('oidc-hardcoded-role-mapper', { role: 'role-1' }))],
    [{}, withWeb({}, mapper('script.js', {}))],
    [withWeb({ fullScopeAllowed: false }), {}],
  ]) {
    t.match(await diff({ ...twenty, ...before }, { ...twenty, ...after }, routes), {
      length: 2,
      0: 1,
      1: /since the client web now has/,
    })
  }
})

t.test('"Nobody can call it" comes with the reason', async (t) => {
  for (const [change, access, reason] of [
    [{}, "{ role: 'boss' }", 'the realm has no role boss'],
    [{}, "'deny'", 'the route refuses everyone'],
    [
      withWeb({ fullScopeAllowed: false }),
      "{ role: 'finance' }",
      'the scope or the mappers of web leave role finance out of the token',
    ],
    [
      { clients: [{ clientId: 'web' }] },
      "{ role: 'finance' }",
      'through web, the token is refused with audience_wrong',
    ],
    [{ clients: [] }, "{ role: 'finance' }", 'no client signs users in'],
  ]) {
    const { stdout } = await realmgate(
      ['who', 'POST /refunds', '--realm', fileOf(change), '--app', appWith(access)],
      { env },
    )
    t.match(stdout, `Nobody can call it, since ${reason}`)
  }
})

t.test('no part of the input is dropped', async (t) => {
  const [realm, part] = [JSON.stringify(base), JSON.stringify({ realm: 'shop', users: [] })]
  const check = (...args) => realmgate(['check', '--app', app, '--realm', ...args], { env })
  const folder = t.testdir({
    two: { 'shop-realm.json': realm, 'more.yaml': part },
    one: { 'shop.json': realm, 'other.json': '{}' },
  })
  for (const source of [
    saveText(`---\n${realm}\n---\n${part}`),
    saveText(`[${realm},${part}]`),
    `${folder}/two`,
  ]) {
    t.match(await check(source), { code: 2, stderr: 'in several documents or files' })
  }
  t.match(await check(fileOf({}), '--realm', fileOf({})), {
    code: 2,
    stderr: '--realm can be given only once',
  })
  t.match(await check(fileOf({}), '--app', app), {
    code: 2,
    stderr: '--app can be given only once',
  })

  const users = JSON.stringify({
    realm: 'shop',
    users: [person('cy', { realmRoles: ['finance'] })],
  })
  const federated = JSON.stringify({
    realm: 'shop',
    federatedUsers: [{ id: 'f:ldap:dee', realmRoles: ['finance'] }],
  })
  const data = {
    'shop-realm.json': realm,
    'shop-users-0.json': users,
    'shop-federated-users-0.json': federated,
    'start.sh': '',
  }
  const encoded = Object.fromEntries(Object.entries(data).map(([key, text]) => [key, btoa(text)]))
  for (const resource of [
    { kind: 'ConfigMap', data },
    { kind: 'Secret', data: encoded },
  ]) {
    t.match((await who(saveJson(resource, 'realm.yaml'))).callers, [
      { names: ['ann', 'cy', 'dee'] },
    ])
  }
  t.match(await check(`${folder}/one`), { code: 0 })
})
