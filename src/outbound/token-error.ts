import { isCredentialError } from '../keycloak/client/errors.js'
import { hintOf, StatusError } from '../keycloak/transport.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal, type Reason, type RefusalCode } from '../refusal.js'

/**
 * A failure of `serviceToken` or `tokenFor`. Unlike other refusals, its message has the cause and
 * the setting to change, because the app's own code gets it. If a handler lets it through, the
 * plugin logs that message and sends the client the usual one.
 */
export class TokenError extends Refusal {
  readonly #clientMessage = this.message

  constructor(code: RefusalCode, reason: Reason) {
    super(code, reason)
    const cause = reason.actual ?? this.message
    this.message =
      `realmgate: cannot get a token for another API: ${cause}. ${reason.hint ?? ''}`.trim()
  }

  /** Replaces the message with one that a client may see. */
  conceal(): void {
    this.message = this.#clientMessage
  }
}

/** Each caller gets an error of its own, even if the callers have shared one call. */
export const toTokenError = ({ code, reason }: Refusal): TokenError => new TokenError(code, reason)

export const introspectionMissing = (): Refusal =>
  new Refusal('issuer_unavailable', {
    actual: 'the realm has no client',
    hint: "Set the realm's introspection option to the API's own confidential client.",
  })

/** `hints` pairs a pattern for Keycloak's error with its fix. The first match is used. */
export function tokenRequestFailure(
  error: unknown,
  clientId: string,
  hints: ReadonlyArray<readonly [RegExp, string]>,
): Refusal {
  const client = `Clients > ${show(clientId)}`
  const commonHints = [
    [
      /invalid_scope/,
      `Check the scopes argument. Each scope must be listed under ${client} > Client scopes.`,
    ],
    [/DPoP/i, `Switch off "Require DPoP bound tokens" under ${client} > Settings.`],
  ] as const
  const text =
    error instanceof StatusError && !isCredentialError(error)
      ? `${error.oauthError} ${error.message.slice(error.message.indexOf('responded with'))}`
      : ''
  return new Refusal('issuer_unavailable', {
    expected: 'a token',
    actual: messageOf(error),
    hint: [...hints, ...commonHints].find(([pattern]) => pattern.test(text))?.[1] ?? hintOf(error),
  })
}
