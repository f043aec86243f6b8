// Checks that the app's confidential clients can authenticate in the way that its options say.
import type { CredentialLabel } from '../../keycloak/client/errors.js'
import type { CredentialKind } from '../../keycloak/client/options.js'
import { show } from '../../lib/show.js'
import type { RealmJson } from '../../realm/model/representation.js'
import { error, type Problem } from '../analysis/check-problem.js'

/** Keycloak's client authenticators, by their id in a realm file. */
const AUTHENTICATORS: Readonly<Record<string, { name: string; kinds: readonly CredentialKind[] }>> =
  {
    'client-secret': { name: 'Client Id and Secret', kinds: ['clientSecret'] },
    // A `clientAssertion` function may also sign its own JWT, for example in a key vault.
    'client-jwt': { name: 'Signed Jwt', kinds: ['privateKey', 'clientAssertion'] },
    'federated-jwt': { name: 'Signed JWT - Federated', kinds: ['clientAssertion'] },
    'client-secret-jwt': { name: 'Signed Jwt with Client Secret', kinds: ['clientAssertion'] },
    'client-x509': { name: 'X509 Certificate', kinds: [] },
  }
export const AUTHENTICATOR_FOR: Record<CredentialKind, string> = {
  clientSecret: 'client-secret',
  privateKey: 'client-jwt',
  clientAssertion: 'federated-jwt',
}

export function checkAuthenticator(json: RealmJson, label: CredentialLabel): Problem[] {
  const { clientId, kind, optionName } = label
  const client = json.clients?.find((candidate) => candidate.clientId === clientId)
  const type = client?.clientAuthenticatorType ?? 'client-secret'
  // What a custom authenticator accepts is unknown.
  const authenticator = Object.hasOwn(AUTHENTICATORS, type) ? AUTHENTICATORS[type] : undefined
  if (
    !client ||
    !authenticator ||
    client.publicClient === true ||
    authenticator.kinds.includes(kind)
  ) {
    return []
  }
  const [fittingKind] = authenticator.kinds
  const otherFix = fittingKind ? ` Or give the app a ${fittingKind} instead.` : ''
  return [
    error(
      'authenticator_mismatch',
      `The client ${show(clientId)} authenticates with "${authenticator.name}", but the app has ${optionName}`,
      `Choose "${AUTHENTICATORS[AUTHENTICATOR_FOR[kind]]?.name}" under Clients > ${show(clientId)} > Credentials.${otherFix}`,
    ),
  ]
}
