// A realm as production has it: no passwords, no password grant, and no address on this machine.
import { mapper } from './realms.js'

export const audienceOf = (client) =>
  mapper('oidc-audience-mapper', { 'included.client.audience': client })
const account = (client, more) => ({
  username: `service-account-${client}`,
  enabled: true,
  serviceAccountClientId: client,
  ...more,
})

export const kitRealm = () => ({
  realm: 'kit',
  enabled: true,
  adminEventsEnabled: true,
  eventsEnabled: true,
  organizationsEnabled: true,
  roles: {
    realm: [
      { name: 'USER' },
      { name: 'ADMIN', composites: { realm: ['USER'] } },
      { name: 'STAFF' },
    ],
    client: { orders: [{ name: 'audit' }], stock: [{ name: 'count' }] },
  },
  groups: [{ name: 'staff', realmRoles: ['STAFF'] }],
  users: [
    { username: 'ann', enabled: true, realmRoles: ['ADMIN'], email: 'ann@example.com' },
    { username: 'sam', enabled: true, realmRoles: ['USER'], groups: ['/staff'] },
    { username: 'olga', enabled: true, clientRoles: { orders: ['audit'], stock: ['count'] } },
    account('orders', { clientRoles: { 'realm-management': ['view-events'] } }),
    account('job', { realmRoles: ['USER'] }),
  ],
  organizations: ['acme', 'beta'].map((name) => ({ name, members: [{ username: 'olga' }] })),
  clients: [
    {
      clientId: 'orders',
      secret: '**********',
      standardFlowEnabled: false,
      serviceAccountsEnabled: true,
      attributes: { 'standard.token.exchange.enabled': 'true' },
      protocolMappers: [audienceOf('stock')],
    },
    {
      clientId: 'web',
      secret: '${KIT_UNSET_VARIABLE}',
      redirectUris: ['https://shop.example/auth/callback'],
      protocolMappers: [audienceOf('orders')],
    },
    {
      clientId: 'x-spa',
      publicClient: true,
      fullScopeAllowed: false,
      redirectUris: ['https://spa.example/*'],
      attributes: { 'pkce.code.challenge.method': 'S256' },
      protocolMappers: [audienceOf('orders')],
    },
    {
      clientId: 'x-light',
      attributes: { 'client.use.lightweight.access.token.enabled': 'true' },
      protocolMappers: [audienceOf('orders')],
    },
    {
      clientId: 'job',
      secret: 'a+b c%',
      standardFlowEnabled: false,
      serviceAccountsEnabled: true,
      protocolMappers: [audienceOf('orders')],
    },
    { clientId: 'stock', standardFlowEnabled: false },
    { clientId: 'billing', standardFlowEnabled: false },
  ],
  scopeMappings: [{ client: 'x-spa', roles: ['USER'] }],
})
