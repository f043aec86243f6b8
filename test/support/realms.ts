// Parts of realm files.
export const mapper = (protocolMapper, config) => ({
  name: `${protocolMapper} ${Object.values(config).join(' ')}`,
  protocol: 'openid-connect',
  protocolMapper,
  config: { 'access.token.claim': 'true', 'introspection.token.claim': 'true', ...config },
})
export const audienceMapper = mapper('oidc-audience-mapper', { 'included.client.audience': 'demo-api' })
export const groupsMapper = mapper('oidc-group-membership-mapper', { 'claim.name': 'groups', 'full.path': 'true' })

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
