// The service account that reads a live realm.
import { randomUUID } from 'node:crypto'
import { admin, keycloakUrl } from './keycloak.js'

export const VIEW_ROLES = [
  'view-realm',
  'view-clients',
  'view-users',
  'view-identity-providers',
  'view-organizations',
]

/** Creates a reader in the master realm, which leaves the realm under test as it is. Resolves to its variables. */
export async function createReader(t, realm, roles = VIEW_ROLES) {
  const [clientId, id, secret] = [`reader-${randomUUID()}`, randomUUID(), randomUUID()]
  await admin('POST', '/master/clients', {
    id,
    clientId,
    secret,
    standardFlowEnabled: false,
    serviceAccountsEnabled: true,
  })
  t.teardown(() => admin('DELETE', `/master/clients/${id}`))
  const account = await admin('GET', `/master/clients/${id}/service-account-user`)
  const [owner] = await admin(
    'GET',
    `/master/clients?clientId=${encodeURIComponent(realm.name)}-realm`,
  )
  const available = await admin('GET', `/master/clients/${owner.id}/roles`)
  await admin(
    'POST',
    `/master/users/${account.id}/role-mappings/clients/${owner.id}`,
    available.filter(({ name }) => roles.includes(name)),
  )
  return {
    REALMGATE_READER_ISSUER: `${keycloakUrl}/realms/master`,
    REALMGATE_READER_ID: clientId,
    REALMGATE_READER_SECRET: secret,
  }
}

/** Adds a reader to a realm's own file. */
export const withReader = (json, roles = VIEW_ROLES, clientId = 'reader') => ({
  ...json,
  clients: [
    ...(json.clients ?? []),
    { clientId, secret: 'reader-secret', standardFlowEnabled: false, serviceAccountsEnabled: true },
  ],
  users: [
    ...(json.users ?? []),
    {
      username: `service-account-${clientId}`,
      enabled: true,
      serviceAccountClientId: clientId,
      clientRoles: { 'realm-management': roles },
    },
  ],
})

export const readerEnv = (issuer, clientId = 'reader') => ({
  REALMGATE_READER_ISSUER: issuer,
  REALMGATE_READER_ID: clientId,
  REALMGATE_READER_SECRET: 'reader-secret',
})
