import type { Refusal, RefusalCode } from '../refusal.js'
import type { RequestState } from './request-state.js'

export interface Decision {
  allowed: boolean
  /** The route's pattern; `undefined` for a URL that matched none. */
  route: string | undefined
  method: string
  /** From a verified token only, like `client`. */
  subject: string | undefined
  client: string | undefined
  /** Set on a refusal. */
  code: RefusalCode | undefined
}

export type OnDecision = (decision: Decision) => unknown

/** Logs a refusal with its reason, and tells `onDecision` of any decision. */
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
  const failed = (error: unknown): void => log.error({ err: error }, 'realmgate: onDecision failed')
  try {
    const result = onDecision({
      allowed: !refusal,
      route,
      method,
      subject,
      client,
      code: refusal?.code,
    })
    if (result instanceof Promise) result.catch(failed)
  } catch (error) {
    failed(error)
  }
}
