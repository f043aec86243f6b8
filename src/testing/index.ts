export { startTestIssuer } from './issuer/index.js'
export { startKeycloak } from './keycloak/index.js'

export type { TestIssuer, TestIssuerOptions, TokenOptions } from './issuer/index.js'
export type { KeycloakOptions } from './keycloak/index.js'
export type { TestRealm } from './test-realm.js'
