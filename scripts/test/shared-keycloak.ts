import type { LaunchOptions } from '../../src/testing/keycloak/launcher.js'

/** The server that the integration tests share. One of them needs SCIM, a preview feature. */
export const SHARED_KEYCLOAK: LaunchOptions = {
  realmFiles: ['keycloak/demo-realm.json'],
  callsBack: true,
  settings: { KC_FEATURES: 'scim-api' },
}
