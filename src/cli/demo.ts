import { fileURLToPath } from 'node:url'

export const DEMO_REALM_FILE = fileURLToPath(
  new URL('../../keycloak/demo-realm.json', import.meta.url),
)

/** Keycloak's usual port. The dev issuer takes it too if it can, so that one token request serves both. */
export const DEMO_PORT = 8080
export const DEMO_ISSUER = `http://localhost:${DEMO_PORT}/realms/demo`
export const DEMO_AUDIENCE = 'demo-api'
export const DEMO_CLIENT = 'demo-cli'
