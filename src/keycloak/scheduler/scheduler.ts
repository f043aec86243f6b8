import { once } from '../../lib/once.js'
import { withTimeout } from '../../lib/timeout.js'
import type { Attempt, Call } from './call.js'
import type { RealmQueue, RealmQueues } from './realm-queue.js'

/** The least time to wait for the response to a call that cannot be repeated. */
const SINGLE_USE_TIMEOUT_SECONDS = 30

/**
 * Every call to Keycloak that a request can cause goes through here, except fetches of signing
 * keys. A call that is not sent rejects with a `CallError`. Once it is sent, only its timeout
 * aborts it.
 */
export class Scheduler {
  /** Loads the queues' libraries. An app that never calls Keycloak starts faster without them. */
  readonly load: () => Promise<RealmQueues>
  readonly #timeoutSeconds: number

  constructor(timeoutSeconds: number) {
    this.#timeoutSeconds = timeoutSeconds
    this.load = once(async () => new (await import('./realm-queue.js')).RealmQueues(timeoutSeconds))
  }

  /** Sends a call that is safe to repeat. */
  async send<T>(call: Call, attempt: Attempt<T>): Promise<T> {
    const queue = await this.#queueOf(call)
    return queue.add(call, () => queue.retries.run(attempt, call.demand))
  }

  /**
   * Sends a call that uses up an authorization code or a refresh token. After `timeoutSeconds` it
   * frees its slot and counts as a failure, but its response is still awaited.
   */
  async sendOnce<T>(call: Call, attempt: Attempt<T>): Promise<T> {
    const queue = await this.#queueOf(call)
    const seconds = Math.max(SINGLE_USE_TIMEOUT_SECONDS, this.#timeoutSeconds)
    let sent: Promise<T> | undefined
    try {
      return await queue.add(call, () =>
        withTimeout(this.#timeoutSeconds, () => (sent = withTimeout(seconds, attempt))),
      )
    } catch (error) {
      if (sent) return sent
      throw error
    }
  }

  async #queueOf({ realm }: Call): Promise<RealmQueue> {
    return (await this.load()).of(realm)
  }
}
