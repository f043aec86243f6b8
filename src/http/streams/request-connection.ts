import { assuming } from '../../access/assume.js'
import type { Caller } from '../../access/decide.js'
import { uses, type Requirement } from '../../access/requirement.js'
import { isFiniteNumber } from '../../lib/json.js'
import type { Refusal } from '../../refusal.js'
import type { RequestState } from '../request-state.js'
import type { ConnectionMonitor } from './connection-monitor.js'
import type { Connection } from './connection.js'

/** The connection of one request. `request.realmgate.signal` and `closeStreams` share it. */
export class RequestConnection implements Connection {
  caller: Caller
  readonly state: RequestState
  /** Set once access has ended. */
  refusal: Refusal | undefined
  /** Closes the stream. It runs after the signal's listeners, so they can send a last message. */
  close: ((refusal: Refusal) => void) | undefined
  readonly #openedBy: Caller
  #controller: AbortController | undefined

  constructor(state: RequestState, caller: Caller) {
    this.state = state
    this.caller = caller
    this.#openedBy = caller
    state.admittedAtMs ??= Date.now()
  }

  /** A stream may be followed before its hooks have called their guards, so this is not stored. */
  get requirements(): readonly Requirement[] {
    const { policy, hookGuards = [], admittedAtMs = 0 } = this.state
    return withStepUpsHeld(
      [...policy.requirements, ...policy.scopeGuards, ...hookGuards],
      this.#openedBy,
      admittedAtMs,
    )
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.refusal) this.#controller.abort(this.refusal)
    return this.#controller.signal
  }

  end(refusal: Refusal): void {
    this.refusal = refusal
    this.#controller?.abort(refusal)
    this.close?.(refusal)
  }
}

/** A sign-in that was strong and recent enough at the opening stays so for the connection. */
export function withStepUpsHeld(
  requirements: readonly Requirement[],
  { principal: { claims } }: Caller,
  openedAtMs: number,
): readonly Requirement[] {
  if (!requirements.some((each) => uses(each, 'acr') || uses(each, 'maxAgeSeconds'))) {
    return requirements
  }
  const ageSeconds = isFiniteNumber(claims.auth_time)
    ? Math.floor(openedAtMs / 1000) - claims.auth_time
    : Infinity
  return requirements.map((requirement) =>
    assuming(requirement, ({ acr, maxAgeSeconds = -Infinity }) => [
      ...(acr?.includes(claims.acr as string) ? (['acr'] as const) : []),
      ...(ageSeconds <= maxAgeSeconds ? (['maxAgeSeconds'] as const) : []),
    ]),
  )
}

const connectionsByState = new WeakMap<RequestState, RequestConnection>()

/**
 * Returns the request's connection, which is monitored from the first call until the response or
 * its socket closes. Returns `undefined` for an anonymous request.
 */
export function connectionOf(
  state: RequestState,
  monitor: ConnectionMonitor,
): RequestConnection | undefined {
  const existing = connectionsByState.get(state)
  if (existing || !state.caller) return existing
  const connection = new RequestConnection(state, state.caller)
  connectionsByState.set(state, connection)
  if (isOpen(state)) {
    monitor.add(connection)
    // The response of a WebSocket upgrade is never sent, but closes with its socket.
    state.reply.raw.on('close', () => monitor.delete(connection))
  }
  return connection
}

/** Returns the refusal with which the request's connection has ended, if it has. */
export const endOf = (state: RequestState): Refusal | undefined =>
  connectionsByState.get(state)?.refusal

/** With HTTP/2, `socket` is a proxy for the stream. */
function isOpen({ reply: { raw }, request }: RequestState): boolean {
  const socket = request.raw.socket as { destroyed?: boolean } | null | undefined
  return !raw.writableEnded && !raw.destroyed && socket?.destroyed !== true
}
