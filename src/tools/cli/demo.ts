// The demo realm that ships with the package, and that the commands use by default.
import { fileURLToPath } from 'node:url'
import { PACKAGE_ROOT } from '../../lib/package-root.js'

export const DEMO_REALM_FILE = fileURLToPath(new URL('keycloak/demo-realm.json', PACKAGE_ROOT))

/**
 * Keycloak's default port. The test issuer of `realmgate dev` also uses this port if it is free, so
 * that the same token request works against both.
 */
export const DEMO_PORT = 8080
export const DEMO_ISSUER = `http://localhost:${DEMO_PORT}/realms/demo`
export const DEMO_AUDIENCE = 'demo-api'
/** The client that users sign in through, with the password grant. */
export const DEMO_CLIENT = 'demo-cli'
