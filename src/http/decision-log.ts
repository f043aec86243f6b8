import type { Settings } from '../options.js'
import type { Refusal } from '../refusal.js'
import type { Visit } from './visit.js'

/** Logs a refusal with its reason, and tells `onDecision` of any decision. */
export function reportDecision({ request, caller }: Visit, refusal: Refusal | undefined, onDecision: Settings['onDecision']): void {
  if (!refusal && !onDecision) return
  const { method, log } = request
  const route = request.routeOptions.url
  const subject = caller?.principal.subject
  const client = caller?.principal.clientId
  if (refusal) {
    const { expected, actual, hint } = refusal.reason
    const level = refusal.statusCode === 503 ? 'warn' : 'info'
    log[level]({ route, method, subject, client, code: refusal.code, expected, actual, hint }, 'realmgate: refused')
  }
  if (!onDecision) return
  const failed = (error: unknown): void => log.error({ err: error }, 'realmgate: onDecision failed')
  try {
    const result = onDecision({ allowed: !refusal, route, method, subject, client, code: refusal?.code })
    if (result instanceof Promise) result.catch(failed)
  } catch (error) {
    failed(error)
  }
}
