import { isDeepStrictEqual } from 'node:util'
import type { Caller } from '../../access/decide.js'
import type { Requirement } from '../../access/requirement.js'
import type { Refusal } from '../../refusal.js'
import { isOpen } from '../disconnects.js'
import { isResponding, type RequestState } from '../request-state.js'
import type { ConnectionMonitor } from './connection-monitor.js'
import type { Connection } from './connection.js'

/** The connection of one request. `request.realmgate.signal` and `closeStreams` share it. */
export class RequestConnection implements Connection {
  caller: Caller
  readonly state: RequestState
  refusal: Refusal | undefined
  /** Closes the stream. It runs after the signal's listeners, so they can send a last message. */
  close: ((refusal: Refusal) => void) | undefined
  #controller: AbortController | undefined

  /** `controller` is that of a signal that was read before the request had a caller. */
  constructor(state: RequestState, caller: Caller, controller: AbortController | undefined) {
    this.state = state
    this.#controller = controller
    this.caller = caller
  }

  get admittedAtMs(): number {
    return this.state.admittedAtMs
  }

  set admittedAtMs(value: number) {
    this.state.admittedAtMs = value
  }

  get hasPendingGuards(): boolean {
    return this.state.pending.size > 0 && !isResponding(this.state)
  }

  /**
   * A stream may be followed before its guards have run, so this is not stored. A pending guard is
   * left out, because it may need what an earlier hook is still loading.
   */
  get requirements(): readonly Requirement[] {
    const { policy, pending, calledGuards = [] } = this.state
    const skipped = this.hasPendingGuards ? [...pending.keys()] : []
    return [...policy.requirements, ...policy.scopeGuards, ...calledGuards].filter(
      (requirement) => !skipped.some((guard) => isDeepStrictEqual(guard, requirement)),
    )
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.refusal) this.#controller.abort(this.refusal)
    return this.#controller.signal
  }

  end(refusal: Refusal): void {
    this.#controller?.abort(refusal)
    this.close?.(refusal)
  }
}

const connectionsByState = new WeakMap<RequestState, RequestConnection>()
/** The controllers of the signals that were read while their request had no caller. */
const earlyControllers = new WeakMap<RequestState, AbortController>()

/** On a public route, a later guard may still authenticate the request. The following starts then. */
export function signalOf(state: RequestState, monitor: ConnectionMonitor): AbortSignal {
  const connection = connectionOf(state, monitor)
  if (connection) return connection.signal
  const controller = earlyControllers.get(state) ?? new AbortController()
  earlyControllers.set(state, controller)
  state.onAuthenticated ??= () => connectionOf(state, monitor)
  return controller.signal
}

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
  const connection = new RequestConnection(state, state.caller, earlyControllers.get(state))
  connectionsByState.set(state, connection)
  if (isOpen(state.reply)) {
    monitor.add(connection)
    // The response of a WebSocket upgrade is never sent, but closes with its socket.
    state.reply.raw.on('close', () => monitor.delete(connection))
  }
  return connection
}

/** Returns the refusal with which the request's connection has ended, if it has. */
export const endOf = (state: RequestState): Refusal | undefined =>
  connectionsByState.get(state)?.refusal
