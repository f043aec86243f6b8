import type { KeySet } from '../keys/key-set.js'
import { concurrencyOf } from '../options.js'
import type { Realm } from '../realms/realm.js'
import type { Call } from './call.js'
import { CircuitBreakers } from './circuit-breakers.js'
import { FairQueue, type QueueLimits } from './fair-queue.js'
import { RetryBudget } from './retry-budget.js'

/** The calls in flight to one Keycloak server, over all of its realms. */
const SERVER_CONCURRENCY = 256
/** The calls that wait for one server, over all of its realms. */
const MAX_WAITING = 20_000

interface Server {
  /** Its realms take turns here, once their own queues have let a call through. */
  readonly queue: FairQueue
  readonly limits: QueueLimits
}

/** The calls to one realm. Its users take turns. */
export class RealmQueue {
  readonly retries: RetryBudget
  readonly #url: string
  readonly #server: Server
  readonly #queue: FairQueue
  readonly #breakers: CircuitBreakers

  constructor(url: string, server: Server) {
    this.#url = url
    this.#server = server
    this.#queue = new FairQueue(url, server.limits)
    this.#breakers = new CircuitBreakers(url)
    this.retries = new RetryBudget(server.limits.timeoutSeconds)
  }

  add<T>(call: Call, send: () => Promise<T>): Promise<T> {
    const { queue: serverQueue } = this.#server
    // A tenant's options can change. One realm must not be able to fill its server's queue.
    const concurrency = concurrencyOf(call.realm.options)
    this.#queue.concurrency = concurrency
    serverQueue.concurrency = Math.max(serverQueue.concurrency, SERVER_CONCURRENCY, 2 * concurrency)
    return this.#queue.add(call, () =>
      this.#breakers.run(call, () =>
        serverQueue.add({ user: this.#url, demand: call.demand }, send),
      ),
    )
  }
}

export class RealmQueues {
  readonly #timeoutSeconds: number
  /** Keyed by origin. The URLs come from the options, so the map stays small. */
  readonly #servers = new Map<string, Server>()
  /** All issuer URLs of a realm share one key set, which goes when a tenant is evicted. */
  readonly #queues = new WeakMap<KeySet, RealmQueue>()

  constructor(timeoutSeconds: number) {
    this.#timeoutSeconds = timeoutSeconds
  }

  of({ keys }: Realm): RealmQueue {
    const url = keys.address.internalUrl
    const queue = this.#queues.get(keys) ?? new RealmQueue(url, this.#serverAt(new URL(url).origin))
    this.#queues.set(keys, queue)
    return queue
  }

  #serverAt(origin: string): Server {
    const limits = { timeoutSeconds: this.#timeoutSeconds, freePlaces: MAX_WAITING }
    const server = this.#servers.get(origin) ?? { limits, queue: new FairQueue(origin, limits) }
    this.#servers.set(origin, server)
    return server
  }
}
