// test/integration/testing/contract.test.ts runs the same suite against Keycloak.
import t from 'tap'
import { startTestIssuer } from '../../../src/testing/index.js'
import { testKitContract } from '../../support/kit-contract.js'

t.test('the test issuer', (t) => testKitContract(t, startTestIssuer))
