// Varied realms from a seed. Keycloak can import each, and every user can sign in with the name as the password.
import fc from 'fast-check'
import { person } from './realms.js'

const VERSIONS = [
  undefined,
  undefined,
  undefined,
  '4.0.0.Final',
  '4.8.3.Final',
  '7.3.1.GA',
  '9.0.3',
  '12.0.4',
  '17.0.1',
  '21.1.2',
  '24.0.1',
  '25.0.6',
  '26.0.7',
  '26.7.3',
]
const BUILT_IN = [
  'basic',
  'roles',
  'profile',
  'email',
  'acr',
  'web-origins',
  'address',
  'phone',
  'microprofile-jwt',
  'offline_access',
  'service_account',
]
const ROLES = ['USER', 'ADMIN', 'SUPER_ADMIN', 'staff', 'night shift']
const CLIENT_ROLES = {
  'demo-api': ['reader', 'writer'],
  'shop.example': ['buyer'],
  'app-0': ['own'],
}
const VALUES = ['gold', 'false', 'TRUE', '3', '-7', '99999999999', '{"a":[1]}', 'Grüße', '1.5']
const ATTRIBUTES = [
  'tenant',
  'level',
  'paid',
  'locale',
  'phoneNumber',
  'phoneNumberVerified',
  'street',
  'country',
  'updatedAt',
  'nickname',
]
const TYPES = [undefined, 'String', 'String', 'boolean', 'int', 'long', 'JSON']

export function randomRealm(seed) {
  const numbers = fc.sample(fc.noBias(fc.nat(1e6)), { seed, numRuns: 4000 })
  const below = (count) => numbers.pop() % count
  const chance = (percent) => below(100) < percent
  const one = (items) => items[below(items.length)]
  const some = (items, percent = 35) => items.filter(() => chance(percent))
  const maybe = (percent, make) => (chance(percent) ? make() : undefined)
  const upTo = (most, make) => Array.from({ length: below(most + 1) }, (_, at) => make(at))
  let count = 0
  const uuid = () =>
    `${String(seed).padStart(8, '0')}-0000-4000-8000-${String(count++).padStart(12, '0')}`

  const realm = `random-${seed}`
  const clientRoles = (percent) =>
    Object.fromEntries(
      Object.entries(CLIENT_ROLES).map(([client, names]) => [client, some(names, percent)]),
    )
  const grants = () => ({
    realmRoles: some([...ROLES, 'undeclared', 'offline_access', `default-roles-${realm}`], 25),
    clientRoles: clientRoles(20),
  })
  const attributes = (names, most) =>
    Object.fromEntries(
      some(names).map((name) => [
        name,
        [...new Set([one(VALUES), ...upTo(most - 1, () => one(VALUES))])],
      ]),
    )

  // Keycloak has no order for two mappers of one claim, so each has its own, but for those that add to a list.
  function mapper() {
    const claim = () =>
      one([`claim${count}`, `nested.claim${count}`, `https://example\\.com/claim${count}`])
    const typed = () => ({
      'claim.name': claim(),
      'jsonType.label': one(TYPES),
      multivalued: maybe(40, () => 'true'),
    })
    const roles = () => ({ 'claim.name': claim(), 'jsonType.label': 'String', multivalued: 'true' })
    const [protocolMapper, config] = one([
      () => [
        'oidc-usermodel-attribute-mapper',
        { 'user.attribute': one([...ATTRIBUTES.slice(0, 3), 'firstName', 'email']), ...typed() },
      ],
      () => [
        'oidc-usermodel-attribute-mapper',
        {
          'user.attribute': one(ATTRIBUTES.slice(0, 3)),
          'aggregate.attrs': 'true',
          ...typed(),
          multivalued: 'true',
          'jsonType.label': 'String',
        },
      ],
      () => [
        'oidc-usermodel-property-mapper',
        {
          'user.attribute': one([
            'username',
            'email',
            'firstName',
            'emailVerified',
            'enabled',
            'tenant',
          ]),
          ...typed(),
        },
      ],
      () => [
        'oidc-usermodel-property-mapper',
        { 'user.attribute': 'id', 'claim.name': 'sub', 'jsonType.label': 'String' },
      ],
      () => ['oidc-hardcoded-claim-mapper', { 'claim.value': one(VALUES), ...typed() }],
      () => [
        'oidc-hardcoded-claim-mapper',
        { 'claim.value': 'forged', 'claim.name': one(['iss', 'scope', 'sub.part']) },
      ],
      () => [
        'oidc-group-membership-mapper',
        { 'claim.name': one(['groups', claim()]), 'full.path': one(['true', 'false']) },
      ],
      () => [
        'oidc-audience-mapper',
        one([
          { 'included.client.audience': one(['demo-api', 'off', 'absent']) },
          { 'included.custom.audience': 'https://api.example' },
        ]),
      ],
      () => ['oidc-hardcoded-role-mapper', { role: one(['ADMIN', 'fixed', 'demo-api.writer']) }],
      () => [
        'oidc-role-name-mapper',
        one([
          { role: 'staff', 'new.role.name': 'USER' },
          { role: 'shop.example.buyer', 'new.role.name': 'demo-api.buyer' },
        ]),
      ],
      () => [
        'oidc-usermodel-realm-role-mapper',
        {
          ...roles(),
          'claim.name': one([claim(), 'realm_access.roles']),
          'usermodel.realmRoleMapping.rolePrefix': maybe(40, () => 'ROLE_'),
        },
      ],
      () => [
        'oidc-usermodel-client-role-mapper',
        {
          ...roles(),
          'usermodel.clientRoleMapping.clientId': maybe(50, () => 'demo-api'),
          'usermodel.clientRoleMapping.rolePrefix': maybe(40, () => '${client_id}:'),
        },
      ],
      () => [
        'oidc-usermodel-client-role-mapper',
        { 'claim.name': claim(), 'usermodel.clientRoleMapping.clientId': 'demo-api' },
      ],
      () => [
        'oidc-usersessionmodel-note-mapper',
        {
          'user.session.note': one(['clientId', 'client_id', 'clientHost']),
          'claim.name': claim(),
        },
      ],
      () => [
        one([
          'oidc-sub-mapper',
          'oidc-full-name-mapper',
          'oidc-audience-resolve-mapper',
          'oidc-allowed-origins-mapper',
          'oidc-acr-mapper',
          'oidc-address-mapper',
        ]),
        {},
      ],
    ])()
    const switches = {
      'access.token.claim': one(['true', 'true', 'true', 'true', 'true', 'false', undefined]),
      'lightweight.claim': maybe(30, () => 'true'),
    }
    return {
      name: `mapper-${count++}`,
      protocol: chance(97) ? 'openid-connect' : 'saml',
      protocolMapper,
      config: { ...config, ...switches },
    }
  }
  const audience = () => ({
    name: 'audience',
    protocol: 'openid-connect',
    protocolMapper: 'oidc-audience-mapper',
    config: { 'included.client.audience': 'demo-api', 'access.token.claim': 'true' },
  })

  const keepsBuiltIns = chance(60)
  const declared = maybe(70, () => [
    'extra',
    'gated',
    'more',
    ...(keepsBuiltIns ? [] : some(BUILT_IN, 25)),
  ])
  const scopeNames = [...BUILT_IN, 'extra', 'gated', 'more', 'absent']
  const client = (clientId, more) => ({
    clientId,
    secret: `${clientId}-secret`,
    directAccessGrantsEnabled: true,
    fullScopeAllowed: maybe(50, () => chance(30)),
    defaultClientScopes: maybe(35, () =>
      some(
        scopeNames.filter((name) => name !== 'offline_access'),
        65,
      ),
    ),
    optionalClientScopes: maybe(20, () => some(scopeNames)),
    rootUrl: maybe(30, () => 'https://root.example'),
    redirectUris: maybe(60, () =>
      some(['https://app.example/cb', 'http://localhost:3000/*', 'myapp://cb'], 60),
    ),
    webOrigins: maybe(40, () => some(['+', '*', 'https://front.example'])),
    protocolMappers: [...(chance(70) ? [audience()] : []), ...upTo(5, mapper)],
    attributes: {
      'access.token.lifespan': maybe(30, () => one(['60', '900', '-1', ''])),
      'client.use.lightweight.access.token.enabled': maybe(10, () => 'true'),
      'token.response.type.bearer.lower-case': maybe(10, () => 'true'),
      'client_credentials.use_refresh_token': maybe(20, () => 'true'),
      'acr.loa.map': maybe(10, () => '{"bronze":1}'),
    },
    ...more,
  })
  const callers = [
    client('app-0'),
    client('app-1'),
    client('app-2'),
    client('job', { serviceAccountsEnabled: chance(85), authorizationServicesEnabled: chance(30) }),
  ]
  const mappable = [
    ...callers.map(({ clientId }) => ({ client: clientId })),
    ...(declared ? [{ clientScope: 'gated' }] : []),
  ]
  const group = (name, subGroups) => ({
    name,
    ...grants(),
    attributes: attributes(ATTRIBUTES.slice(0, 3), 1),
    subGroups,
  })
  const paths = ['/sales', '/sales/north', '/sales/north/oslo', '/support', 'crew']
  const defaultRole = one([undefined, undefined, `default-roles-${realm}`, 'everyone'])
  const role = (name) => ({
    name,
    composites: maybe(45, () => ({ realm: some(ROLES, 25), client: clientRoles(15) })),
  })

  const json = {
    realm,
    enabled: true,
    keycloakVersion: one(VERSIONS),
    passwordPolicy: 'hashAlgorithm(pbkdf2-sha256) and hashIterations(1)',
    accessTokenLifespan: maybe(40, () => one([120, 600, 50_000])),
    ssoSessionMaxLifespan: maybe(20, () => one([500, 7200])),
    attributes: {
      CreateDefaultClientScopes: keepsBuiltIns ? 'true' : undefined,
      'acr.loa.map': maybe(15, () => '{"silver":1,"gold":2}'),
    },
    roles: {
      realm: [
        ...ROLES,
        ...some(['offline_access', 'uma_authorization', defaultRole ?? `default-roles-${realm}`]),
      ].map(role),
      client: Object.fromEntries(
        Object.entries(CLIENT_ROLES).map(([owner, names]) => [owner, names.map(role)]),
      ),
    },
    defaultRole: defaultRole && { name: defaultRole },
    defaultRoles: maybe(30, () => some(['USER', 'legacy'], 60)),
    groups: [group('sales', [group('north', [group('oslo')])]), group('support'), group('crew')],
    defaultGroups: maybe(30, () => some(paths.slice(0, 4))),
    users: [
      ...['ann', 'Bob', 'cy'].map((name) =>
        person(name, {
          id: uuid(),
          emailVerified: maybe(50, () => chance(50)),
          ...grants(),
          groups: some(paths),
          attributes: attributes(ATTRIBUTES, 2),
          credentials: [{ type: 'password', value: name.toLowerCase() }],
        }),
      ),
      ...(callers[3].serviceAccountsEnabled && chance(50)
        ? [
            {
              id: uuid(),
              username: 'service-account-job',
              enabled: true,
              serviceAccountClientId: 'job',
              ...grants(),
            },
          ]
        : []),
    ],
    clients: [
      { clientId: 'demo-api', bearerOnly: true },
      { clientId: 'shop.example', enabled: chance(80), standardFlowEnabled: false },
      { clientId: 'off', enabled: false },
      ...callers,
    ],
    clientScopes: declared?.map((name) => ({
      name,
      protocol: chance(90) ? 'openid-connect' : undefined,
      attributes: { 'include.in.token.scope': maybe(40, () => one(['true', 'false'])) },
      protocolMappers: upTo(3, mapper),
    })),
    defaultDefaultClientScopes:
      declared && some(['extra', 'gated', 'profile', 'roles', 'basic'], 50),
    defaultOptionalClientScopes: declared && some(['more', 'phone'], 50),
    scopeMappings: some(mappable, 70).map((owner) => ({ ...owner, roles: some(ROLES) })),
    clientScopeMappings: {
      'demo-api': some(mappable).map((owner) => ({
        ...owner,
        roles: [one(CLIENT_ROLES['demo-api'])],
      })),
    },
  }
  return JSON.parse(JSON.stringify(json))
}
