// The old names that Keycloak still reads, and the versions of old exports.
import { isObject, type Json } from '../lib/json.js'

const objectsIn = (value: unknown): Json[] => (Array.isArray(value) ? value.filter(isObject) : [])

/** Rewrites, in place, a realm whose shape has not been checked yet. */
export function renameOldFields(realm: Json): void {
  const clients = [
    ...objectsIn(realm.applications),
    ...objectsIn(realm.oauthClients).map((client) => ({
      ...client,
      consentRequired: true,
      fullScopeAllowed: false,
    })),
  ].map((client: Json) => ({ ...client, clientId: client.name }))
  if (clients.length > 0) realm.clients = [...objectsIn(realm.clients), ...clients]
  for (const client of objectsIn(realm.clients)) {
    if (client.directGrantsOnly === undefined || client.directGrantsOnly === null) continue
    client.directAccessGrantsEnabled = client.directGrantsOnly
    client.standardFlowEnabled =
      client.directGrantsOnly !== true && client.directGrantsOnly !== 'true'
  }
  if (Array.isArray(realm.clientTemplates)) {
    // Keycloak has made its own scopes by the time that it reads these.
    if (realm.clientScopes === undefined)
      realm.attributes = { ...(realm.attributes as Json), CreateDefaultClientScopes: 'true' }
    realm.clientScopes = realm.clientTemplates
  }
  realm.clientScopeMappings ??= realm.applicationScopeMappings
  for (const user of objectsIn(realm.users)) user.clientRoles ??= user.applicationRoles
  if (!isObject(realm.roles)) return
  realm.roles.client ??= realm.roles.application
  for (const { composites } of [
    realm.roles.realm,
    ...Object.values(isObject(realm.roles.client) ? realm.roles.client : {}),
  ].flatMap(objectsIn))
    if (isObject(composites)) composites.client ??= composites.application
}

/** The Keycloak that each Red Hat SSO 7.x is. */
const RED_HAT_VERSIONS = ['1.9', '2.5', '3.4', '4.8', '9.0']

/** Major and minor as one number that can be compared: 26.1 is 2601. Keycloak migrates nothing in a file without a version. */
export function versionOf(keycloakVersion: string | undefined): number | undefined {
  const redHat = /^7\.([0-4])\.\d+\.GA$/.exec(keycloakVersion ?? '')?.[1]
  const [, major, minor = 0] =
    /^(\d+)(?:\.(\d+))?/.exec(
      (redHat ? RED_HAT_VERSIONS[Number(redHat)] : keycloakVersion) ?? '',
    ) ?? []
  return major === undefined ? undefined : Number(major) * 100 + Number(minor)
}
