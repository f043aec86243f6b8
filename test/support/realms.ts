// Parts of realm files.
export const mapper = (protocolMapper, config) => ({
  name: `${protocolMapper} ${Object.values(config).join(' ')}`,
  protocol: 'openid-connect',
  protocolMapper,
  config: { 'access.token.claim': 'true', 'introspection.token.claim': 'true', ...config },
})
export const audienceMapper = mapper('oidc-audience-mapper', {
  'included.client.audience': 'demo-api',
})
export const groupsMapper = mapper('oidc-group-membership-mapper', {
  'claim.name': 'groups',
  'full.path': 'true',
})

export const passwordClient = (clientId, more = {}) => ({
  clientId,
  publicClient: true,
  standardFlowEnabled: false,
  directAccessGrantsEnabled: true,
  protocolMappers: [audienceMapper],
  ...more,
})

export const person = (username, more = {}) => ({
  username,
  enabled: true,
  email: `${username}@example.com`,
  firstName: 'Test',
  lastName: username,
  credentials: [{ type: 'password', value: username }],
  ...more,
})

/** The API's client with Authorization on. `grants` gives, by resource and scope, the realm role that is let in. */
export function resourceServer(grants, fetchRoles = 'true') {
  const rows = Object.entries(grants).flatMap(([resource, scopes]) =>
    Object.entries(scopes).map(([scope, role]) => ({ resource, scope, role })),
  )
  const list = (item) => JSON.stringify([item])
  return {
    clientId: 'demo-api',
    secret: 'demo-api-secret',
    standardFlowEnabled: false,
    serviceAccountsEnabled: true,
    authorizationServicesEnabled: true,
    authorizationSettings: {
      resources: Object.entries(grants).map(([name, scopes]) => ({
        name,
        scopes: Object.keys(scopes).map((name) => ({ name })),
      })),
      policies: [
        ...[...new Set(rows.map(({ role }) => role))].map((name) => ({
          name,
          type: 'role',
          config: { roles: list({ id: name }), fetchRoles },
        })),
        ...rows.map(({ resource, scope, role }) => ({
          name: `${scope} ${resource}`,
          type: 'scope',
          config: { resources: list(resource), scopes: list(scope), applyPolicies: list(role) },
        })),
      ],
    },
  }
}

export const organizationGroupsMapper = mapper('oidc-organization-group-membership-mapper', {
  addGroupRoleMappings: 'true',
})

/** Keycloak leaves a client that is missing out of the audience. */
export const withApiClient = (json) => ({
  ...json,
  clients: json.clients.some(({ clientId }) => clientId === 'demo-api')
    ? json.clients
    : [...json.clients, { clientId: 'demo-api', bearerOnly: true }],
})

/** A realm file's `components`, with a user profile that has this attribute. */
export const profileWith = (name, edit, more = {}) => ({
  'org.keycloak.userprofile.UserProfileProvider': [
    {
      providerId: 'declarative-user-profile',
      config: {
        'kc.user.profile.config': [
          JSON.stringify({
            attributes: ['username', 'email', 'firstName', 'lastName', name].map((each) => ({
              name: each,
              permissions: {
                view: ['admin', 'user'],
                edit: each === name ? edit : ['admin', 'user'],
              },
            })),
            ...more,
          }),
        ],
      },
    },
  ],
})

export const attributeMapper = (attribute, claim) => ({
  ...mapper('oidc-usermodel-attribute-mapper', {
    'user.attribute': attribute,
    'claim.name': claim,
    multivalued: 'true',
  }),
  name: attribute,
})

export const hardcodedClaim = (claim, value) => ({
  ...mapper('oidc-hardcoded-claim-mapper', { 'claim.name': claim, 'claim.value': value }),
  name: `fixed ${claim}`,
})

/** A mapper of the identity provider `partner`. */
export const partnerMapper = (identityProviderMapper, config, name = 'everyone') => ({
  name,
  identityProviderAlias: 'partner',
  identityProviderMapper,
  config: { syncMode: 'FORCE', ...config },
})
