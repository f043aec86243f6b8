import { withTimeout, type TimeoutSettings } from '../../lib/timeout.js'
import { HedgedCalls, type Attempt } from './hedged-calls.js'
import type { KeySet } from '../keys/key-set.js'
import type { Realm } from '../realms/realm.js'
import type { CallRequest, RealmQueue } from './realm-queue.js'
import { ServerQueue } from './server-queue.js'

/**
 * The minimum time to wait for the response to a token refresh or a code exchange. Keycloak may
 * already have consumed the refresh token or code, so the call cannot be repeated.
 */
const SINGLE_USE_TIMEOUT_SECONDS = 30

/**
 * Identifies a call for scheduling. Each `user` gets an equal share of the realm's calls, and
 * `topic` names what the call requests.
 */
export interface CallOwner extends CallRequest {
  readonly realm: Realm
}

/** `Scheduler#send`, bound to one `CallOwner`. */
export type Send = <T>(attempt: Attempt<T>) => Promise<T>

/**
 * Queues calls to Keycloak and limits their concurrency. Every call that a request can trigger goes
 * through the scheduler, except fetches of signing keys, which have their own limits.
 *
 * A call passes through a `ServerQueue` (one per Keycloak server) and a `RealmQueue` (one per
 * realm). A call that is dropped from the queue rejects with a `CallError`. Once a call has been
 * sent, only its timeout aborts it.
 */
export class Scheduler {
  readonly #timeoutSeconds: number
  readonly #hedgedCalls: HedgedCalls
  /** Keyed by origin. The URLs come from the options, so the map stays small. */
  readonly #serverQueues = new Map<string, ServerQueue>()
  /**
   * Keyed by the realm's set of signing keys, because all issuer URLs of a realm share one key set.
   * The map is weak so that a tenant's queue is garbage-collected with the tenant. A tenant is a
   * realm that is resolved on demand.
   */
  readonly #queuesByKeySet = new WeakMap<KeySet, [ServerQueue, RealmQueue]>()

  constructor(settings: TimeoutSettings) {
    this.#timeoutSeconds = settings.timeoutSeconds
    this.#hedgedCalls = new HedgedCalls(settings)
  }

  /**
   * Sends a call that is safe to repeat. The call may be retried, or hedged (sent again while a
   * slow attempt is still in flight).
   */
  send<T>(owner: CallOwner, attempt: Attempt<T>): Promise<T> {
    return this.#schedule(owner, () => this.#hedgedCalls.run(attempt))
  }

  /**
   * Sends a call that consumes an authorization code or a refresh token, and never repeats it.
   * After `timeoutSeconds` the call frees its slot and counts as a failure for the circuit breaker,
   * but its response is still awaited.
   */
  async sendOnce<T>(owner: CallOwner, attempt: Attempt<T>): Promise<T> {
    const send = (): Promise<T> =>
      withTimeout(Math.max(SINGLE_USE_TIMEOUT_SECONDS, this.#timeoutSeconds), attempt)
    let sentCall: Promise<T> | undefined
    try {
      return await this.#schedule(owner, () =>
        withTimeout(this.#timeoutSeconds, () => (sentCall = send())),
      )
    } catch (error) {
      // If the call was sent, return its outcome, even after `timeoutSeconds` has passed.
      if (sentCall) return sentCall
      throw error
    }
  }

  async #schedule<T>(owner: CallOwner, call: () => Promise<T>): Promise<T> {
    const [serverQueue, realmQueue] = this.#queuesOf(owner.realm.keys)
    const release = await serverQueue.add(realmQueue, owner)
    try {
      const result = await call()
      release()
      return result
    } catch (error) {
      release(error)
      throw error
    }
  }

  #queuesOf(keySet: KeySet): [ServerQueue, RealmQueue] {
    let queues = this.#queuesByKeySet.get(keySet)
    if (!queues) {
      const { internalUrl } = keySet.address
      const { origin } = new URL(internalUrl)
      const serverQueue = this.#serverQueues.get(origin) ?? new ServerQueue(this.#timeoutSeconds)
      this.#serverQueues.set(origin, serverQueue)
      queues = [serverQueue, serverQueue.createRealmQueue(internalUrl)]
      this.#queuesByKeySet.set(keySet, queues)
    }
    return queues
  }
}

/**
 * Returns the user id for the scheduler's per-user limits, which is normally the token's `sub`.
 * Keycloak's lightweight access tokens have no `sub`, so the session id or else the client id is
 * used. Tokens with none of these claims share the id `''`.
 */
export const userOf = ({ sub, sid, azp }: Readonly<Record<string, unknown>>): string =>
  [sub, sid, azp].find((id) => typeof id === 'string') ?? ''
