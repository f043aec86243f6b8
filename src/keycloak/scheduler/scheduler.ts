import { withTimeout, type TimeoutSettings } from '../../lib/timeout.js'
import { HedgedCalls, type Attempt } from './hedged-calls.js'
import type { KeySet } from '../keys/key-set.js'
import type { Realm } from '../realms/realm.js'
import type { CallRequest, RealmQueue } from './realm-queue.js'
import { ServerQueue } from './server-queue.js'

/** How long the answer to a refresh or a code exchange is waited for, at least. Keycloak may have used up the token or code. */
const SINGLE_USE_TIMEOUT_SECONDS = 30

/** Whom a call is for. Each `user` gets an equal share of the realm's calls, and `topic` tells what is asked. */
export interface CallOwner extends CallRequest {
  readonly realm: Realm
}

/** `Scheduler#send` for one owner. */
export type Send = <T>(attempt: Attempt<T>) => Promise<T>

/**
 * Every call to Keycloak that a request can cause goes through here, except for key fetches, which have their own limits.
 * A call that is dropped from the queue rejects with a `CallError`. One that has been sent is aborted only by its timeout.
 */
export class Scheduler {
  readonly #timeoutSeconds: number
  readonly #hedged: HedgedCalls
  /** By origin. The URLs come from the options, so they are few. */
  readonly #servers = new Map<string, ServerQueue>()
  /** A realm has one key set, whatever its names, and a tenant's is dropped with the tenant. */
  readonly #realms = new WeakMap<KeySet, [ServerQueue, RealmQueue]>()

  constructor(timing: TimeoutSettings) {
    this.#timeoutSeconds = timing.timeoutSeconds
    this.#hedged = new HedgedCalls(timing)
  }

  /** For a call that is safe to repeat. */
  send<T>(owner: CallOwner, attempt: Attempt<T>): Promise<T> {
    return this.#schedule(owner, () => this.#hedged.run(attempt))
  }

  /** For a call that uses up a code or a refresh token. After `timeoutSeconds` it counts as a failure and frees its slot, but goes on. */
  async sendOnce<T>(owner: CallOwner, attempt: Attempt<T>): Promise<T> {
    const send = (): Promise<T> =>
      withTimeout(Math.max(SINGLE_USE_TIMEOUT_SECONDS, this.#timeoutSeconds), attempt)
    let sent: Promise<T> | undefined
    try {
      return await this.#schedule(owner, () =>
        withTimeout(this.#timeoutSeconds, () => (sent = send())),
      )
    } catch (error) {
      if (sent) return sent
      throw error
    }
  }

  async #schedule<T>(owner: CallOwner, call: () => Promise<T>): Promise<T> {
    const [server, queue] = this.#queuesOf(owner.realm.keys)
    const release = await server.add(queue, owner)
    try {
      const result = await call()
      release()
      return result
    } catch (error) {
      release(error)
      throw error
    }
  }

  #queuesOf(keys: KeySet): [ServerQueue, RealmQueue] {
    let queues = this.#realms.get(keys)
    if (!queues) {
      const { internalUrl } = keys.address
      const { origin } = new URL(internalUrl)
      const server = this.#servers.get(origin) ?? new ServerQueue(this.#timeoutSeconds)
      this.#servers.set(origin, server)
      this.#realms.set(keys, (queues = [server, server.createRealmQueue(internalUrl)]))
    }
    return queues
  }
}

/** The user whom a token's calls count against. A lightweight token names only its session. */
export const userOf = ({ sub, sid, azp }: Readonly<Record<string, unknown>>): string =>
  [sub, sid, azp].find((id) => typeof id === 'string') ?? ''
