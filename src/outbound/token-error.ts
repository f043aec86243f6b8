import { isCredentialError } from '../keycloak/client/errors.js'
import { hintOf, StatusError } from '../keycloak/transport.js'
import type { Log } from '../lib/log.js'
import { messageOf, show } from '../lib/show.js'
import { Refusal, RefusalWithHint } from '../refusal.js'

/**
 * Logs the cause, and returns the error for the app. Each caller gets an error of its own, even if
 * the callers have shared one call.
 */
export function reportFailure({ code, statusCode, reason }: Refusal, log: Log): RefusalWithHint {
  log[statusCode === 503 ? 'warn' : 'info'](
    { code, ...reason },
    'realmgate: cannot get a token for another API',
  )
  return new RefusalWithHint(code, reason)
}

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
