import { startIssuer, type TestIssuer, type TestIssuerOptions } from './issuer.js'

export type { TokenOptions } from './claims.js'
export type { TestIssuer, TestIssuerOptions } from './issuer.js'

/**
 * Starts an issuer on a free loopback port. Its tokens look like Keycloak's. Use it only in tests,
 * because it signs any claims that it is given.
 */
export function startTestIssuer(options: TestIssuerOptions = {}): Promise<TestIssuer> {
  return startIssuer(options, { port: 0, hostname: '127.0.0.1' })
}
