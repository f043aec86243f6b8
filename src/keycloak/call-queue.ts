import pLimit from 'p-limit'
import { isOurTrouble, Refusal } from '../refusal.js'
import type { Realm } from './realm.js'

const MAX_IN_FLIGHT = 16
const MAX_WAITING = 20_000

/**
 * Bounds the questions that one Keycloak gets at once. They wait for as long as it keeps answering, so that a rush
 * delays requests and fails none.
 */
export class CallQueue {
  readonly #limit = pLimit(MAX_IN_FLIGHT)
  readonly #timeoutMs: number
  #answeredAtMs = -Infinity
  #failure: { refusal: Refusal; atMs: number } | undefined

  constructor(timeoutSeconds: number) {
    this.#timeoutMs = timeoutSeconds * 1000
  }

  /** `call` tells of a failure with a 503. */
  async run<T>(call: () => Promise<T | Refusal>): Promise<T | Refusal> {
    if (this.#limit.pendingCount >= MAX_WAITING)
      return new Refusal('issuer_unavailable', { actual: `${MAX_WAITING} tokens that wait for Keycloak's answer` })
    const queuedAtMs = performance.now()
    return this.#limit(async () => {
      const silentSinceMs = Math.max(queuedAtMs, this.#answeredAtMs)
      // Otherwise a Keycloak that hangs would cost each in the queue the time limit of all before it.
      if (this.#failure && this.#failure.atMs - silentSinceMs >= this.#timeoutMs / 2) return this.#failure.refusal
      const result = await call()
      if (isOurTrouble(result)) this.#failure = { refusal: result, atMs: performance.now() }
      else this.#answeredAtMs = performance.now()
      return result
    })
  }
}

export type QueueFor = (realm: Realm) => CallQueue

/** One queue for each server, however many realms it has. The URLs come from the options, so they are few. */
export function callQueues(timeoutSeconds: number): QueueFor {
  const byOrigin = new Map<string, CallQueue>()
  return ({ keys }) => {
    const { origin } = new URL(keys.address.internalUrl)
    const queue = byOrigin.get(origin) ?? new CallQueue(timeoutSeconds)
    byOrigin.set(origin, queue)
    return queue
  }
}
