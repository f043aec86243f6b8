// Recognizes Keycloak's rejection of a client's credential, and says what to change.
import { isObject } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import { CallError, StatusError } from '../transport.js'
import type { CredentialKind } from './options.js'

/** The client and its credential, as error messages name them. */
export interface CredentialLabel {
  readonly clientId: string
  readonly kind: CredentialKind
  /** Such as `introspection.clientSecret`. */
  readonly optionName: string
}

/** Keycloak uses the same errors for these problems, although the client has authenticated. */
const OTHER_PROBLEMS = /service account|bearer-only|audience not found/i

/** A wrong secret gets a 401, and so does everything at PAR. A bad assertion gets a 400. */
export function isCredentialRejection(status: number, body: unknown): boolean {
  const { error, error_description: description } = isObject(body) ? body : {}
  const text = String(description)
  if (OTHER_PROBLEMS.test(text) && !/public client/i.test(text)) return false
  // In a token exchange, this is about the audience's client.
  if (status === 400 && /client disabled/i.test(text)) return false
  return status === 401 || (status === 400 && error === 'invalid_client')
}

function hintFor({ clientId, kind, optionName }: CredentialLabel): string {
  const tab = `Clients > ${show(clientId)} > Credentials`
  return {
    clientSecret: `Check the ${optionName} option against the secret under ${tab}. The client must be confidential, with the authenticator "Client Id and Secret".`,
    privateKey: `Check the ${optionName} option. Under ${tab}, the authenticator must be "Signed Jwt", with no other algorithm set. Under Keys, the client needs the public key with the same kid and "use": "sig". This server's clock must be within 10 s of Keycloak's.`,
    clientAssertion: `Check the ${optionName} option. Under ${tab}, the authenticator must be "Signed JWT - Federated", with the JWT's identity provider and subject. The JWT must be recent, and have the realm's issuer as its only audience. It works only once, unless the provider allows reuse.`,
  }[kind]
}

export class CredentialRejectedError extends StatusError {
  override readonly name = 'CredentialRejectedError'

  constructor(url: string, response: Response, body: unknown, label: CredentialLabel) {
    super(url, response, body, hintFor(label))
  }
}

/** The user's function for the credential has failed, so Keycloak was not called. */
export class CredentialMissingError extends CallError {
  override readonly name = 'CredentialMissingError'

  constructor(url: string, cause: unknown, { optionName }: CredentialLabel) {
    const problem = `not called, because ${optionName} failed: ${messageOf(cause)}`
    super(url, problem, `Check the function or the file behind the ${optionName} option.`, 'unsent')
  }
}

export type CredentialError = CredentialRejectedError | CredentialMissingError

export const isCredentialError = (error: unknown): error is CredentialError =>
  error instanceof CredentialRejectedError || error instanceof CredentialMissingError
