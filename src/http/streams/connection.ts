// A "connection" is anything that outlasts the check of its token, such as a WebSocket or an event
// stream. A "re-check" evaluates its access again.
import type { Caller } from '../../access/decide.js'
import type { Requirement } from '../../access/requirement.js'
import type { Refusal } from '../../refusal.js'
import type { RequestState } from '../request-state.js'

export interface Connection {
  /** Replaced after each successful re-check. */
  caller: Caller
  /** What the caller had to meet when the connection opened. */
  readonly requirements: readonly Requirement[]
  /** Whether some guards of the route have yet to run. `requirements` leaves them out until then. */
  readonly hasPendingGuards?: boolean
  /** `undefined` for a token that came another way than by a request. */
  readonly state: RequestState | undefined
  /** Called at most once, when access ends. */
  end: (refusal: Refusal) => void
}

/**
 * Why a re-check is due:
 * - `change`: something about the token has changed.
 * - `opening`: a permission may have changed between the route's decision and the following.
 * - `blind`: the realm's events cannot be trusted, so a change would go unnoticed.
 *
 * For the last two, `check` functions run only if the claims turn out to have changed.
 */
export type RecheckCause = 'change' | 'opening' | 'blind'
