// Support for old exports: the legacy field names that Keycloak still reads, and version numbers.
import { isObject, type Json } from '../../lib/json.js'

const objectsIn = (value: unknown): Json[] => (Array.isArray(value) ? value.filter(isObject) : [])

/** Converts legacy fields to their current names, in place. `realm` has not been validated yet. */
export function renameOldFields(realm: Json): void {
  // `applications` and `oauthClients` are the two legacy kinds of client.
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
    // Client templates are the legacy form of client scopes. Keycloak creates its built-in scopes
    // before it reads the templates. Setting this attribute keeps the built-in scopes.
    if (realm.clientScopes === undefined) {
      realm.attributes = { ...(realm.attributes as Json), CreateDefaultClientScopes: 'true' }
    }
    realm.clientScopes = realm.clientTemplates
  }
  realm.clientScopeMappings ??= realm.applicationScopeMappings
  for (const user of objectsIn(realm.users)) user.clientRoles ??= user.applicationRoles
  if (!isObject(realm.roles)) return
  realm.roles.client ??= realm.roles.application
  const clientRoleLists = Object.values(isObject(realm.roles.client) ? realm.roles.client : {})
  for (const { composites } of [realm.roles.realm, ...clientRoleLists].flatMap(objectsIn)) {
    if (isObject(composites)) composites.client ??= composites.application
  }
}

/** The Keycloak version behind Red Hat SSO 7.x, indexed by x. */
const RED_HAT_VERSIONS = ['1.9', '2.5', '3.4', '4.8', '9.0']

/**
 * Returns the major and minor version as one comparable number: 26.1 is 2601. Returns `undefined`
 * for a file without a version. Keycloak runs no migrations on such a file.
 */
export function parseVersion(keycloakVersion: string | undefined): number | undefined {
  const redHatMinor = /^7\.([0-4])\.\d+\.GA$/.exec(keycloakVersion ?? '')?.[1]
  const [, major, minor = 0] =
    /^(\d+)(?:\.(\d+))?/.exec(
      (redHatMinor ? RED_HAT_VERSIONS[Number(redHatMinor)] : keycloakVersion) ?? '',
    ) ?? []
  return major === undefined ? undefined : Number(major) * 100 + Number(minor)
}
