import { startIssuer, type TestIssuer, type TestIssuerOptions } from './issuer.js'

export type { TokenOptions } from './claims.js'
export type { TestIssuer, TestIssuerOptions } from './issuer.js'

/** Starts an issuer on a free loopback port whose tokens look like Keycloak's. For tests only: it signs whatever it is asked to. */
export function startTestIssuer(options: TestIssuerOptions = {}): Promise<TestIssuer> {
  return startIssuer(options, { port: 0, hostname: '127.0.0.1' })
}
