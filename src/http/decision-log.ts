import { catchRejection } from '../lib/callbacks.js'
import type { Log } from '../lib/log.js'
import { errorFor, Refusal, type RefusalCode } from '../refusal.js'
import type { RequestState } from './request-state.js'

/** An access decision, as passed to the `onDecision` option. */
export interface Decision {
  allowed: boolean
  /** The route's pattern, or `undefined` if the URL matched no route. */
  route: string | undefined
  method: string
  /** The token's `sub` claim. Set only if the token was verified. */
  subject: string | undefined
  /** The id of the client that the token was issued to. Set only if the token was verified. */
  client: string | undefined
  /** Set only if the request was refused. */
  code: RefusalCode | undefined
}

export type OnDecision = (decision: Decision) => unknown

/**
 * Logs a refusal with its reason, and passes every decision to the `onDecision` option. `refusal`
 * is `undefined` if the request was allowed.
 */
export function reportDecision(
  { request, caller }: RequestState,
  refusal: Refusal | undefined,
  onDecision: OnDecision | undefined,
): void {
  if (!refusal && !onDecision) return
  const { method, log } = request
  const route = request.routeOptions.url
  const subject = caller?.principal.subject
  const client = caller?.principal.clientId
  if (refusal) {
    const { expected, actual, hint } = refusal.reason
    const level = refusal.statusCode === 503 ? 'warn' : 'info'
    log[level](
      { route, method, subject, client, code: refusal.code, expected, actual, hint },
      'realmgate: refused',
    )
  }
  if (!onDecision) return
  const logFailure = (error: unknown): void =>
    log.error({ err: error }, 'realmgate: onDecision failed')
  try {
    const result = onDecision({
      allowed: !refusal,
      route,
      method,
      subject,
      client,
      code: refusal?.code,
    })
    catchRejection(result, logFailure)
  } catch (error) {
    logFailure(error)
  }
}

/** For `catch` in a function that the app calls: logs a refusal, and throws the app's own copy. */
export function rethrowToApp(error: unknown, log: Log): never {
  if (error instanceof Refusal) {
    log.info({ code: error.code, ...error.reason }, 'realmgate: refused')
  }
  throw errorFor(error)
}
