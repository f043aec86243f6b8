// test/unit/testing/contract.test.ts runs the same suite against the test issuer.
import t from 'tap'
import { startKeycloak } from '../../../src/testing/index.js'
import { SHARED_SERVER } from '../../support/keycloak.js'
import { testKitContract } from '../../support/kit-contract.js'

t.test('Keycloak', (t) =>
  testKitContract(t, (options) => startKeycloak({ ...options, ...SHARED_SERVER })),
)
