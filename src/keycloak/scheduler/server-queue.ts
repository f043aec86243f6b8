import { RealmQueue, type CallRequest, type Release } from './realm-queue.js'

/** The limit on concurrent calls to one Keycloak server, which is twice a single realm's limit. */
const MAX_IN_FLIGHT = 32
/**
 * A realm with fewer calls in flight than this may exceed the server's `MAX_IN_FLIGHT`. This keeps
 * slow realms from blocking the other realms.
 */
const RESERVE_PER_REALM = 4
const MAX_IN_FLIGHT_WITH_RESERVE = 256
const MAX_QUEUED = 20_000

/**
 * Shares the capacity of one Keycloak server between its realms. A free slot goes to the realm with
 * the fewest calls in flight.
 */
export class ServerQueue {
  readonly #timeoutSeconds: number
  /** The realms that may have queued calls, starting with the realm that has waited longest. */
  readonly #rotation = new Set<RealmQueue>()
  #inFlight = 0
  #queuedCount = 0

  constructor(timeoutSeconds: number) {
    this.#timeoutSeconds = timeoutSeconds
  }

  createRealmQueue(realmUrl: string): RealmQueue {
    return new RealmQueue(realmUrl, this.#timeoutSeconds, {
      onQueueChange: (delta) => {
        this.#queuedCount += delta
      },
      onResume: () => this.#dispatch(),
      onRelease: () => {
        this.#inFlight--
        this.#dispatch()
      },
    })
  }

  /** Queues a call. Resolves when the call may be sent, and rejects if it is dropped. */
  add(realmQueue: RealmQueue, request: CallRequest): Promise<Release> {
    const started = realmQueue.add(request)
    this.#rotation.add(realmQueue)
    this.#dispatch()
    if (this.#queuedCount > MAX_QUEUED) {
      const largestQueue = [...this.#rotation].reduce((a, b) => (b.size > a.size ? b : a))
      largestQueue.dropOne()
    }
    return started
  }

  /** Starts queued calls until no slot is free or no call may be sent. */
  #dispatch(): void {
    // These queues have calls, but cannot send any of those calls now.
    const blocked = new Set<RealmQueue>()
    for (
      let realmQueue = this.#nextQueue(blocked);
      realmQueue && this.#hasRoomFor(realmQueue);
      realmQueue = this.#nextQueue(blocked)
    ) {
      if (realmQueue.startNext()) {
        this.#inFlight++
        // Move the realm to the end of the rotation.
        this.#rotation.delete(realmQueue)
        this.#rotation.add(realmQueue)
      } else blocked.add(realmQueue)
    }
  }

  #nextQueue(blocked: ReadonlySet<RealmQueue>): RealmQueue | undefined {
    let next: RealmQueue | undefined
    for (const realmQueue of this.#rotation) {
      if (realmQueue.size === 0) this.#rotation.delete(realmQueue)
      else if (
        realmQueue.canSend &&
        !blocked.has(realmQueue) &&
        realmQueue.inFlight < (next?.inFlight ?? Infinity)
      ) {
        next = realmQueue
      }
      if (next?.inFlight === 0) break
    }
    return next
  }

  #hasRoomFor({ inFlight }: RealmQueue): boolean {
    return (
      this.#inFlight < (inFlight < RESERVE_PER_REALM ? MAX_IN_FLIGHT_WITH_RESERVE : MAX_IN_FLIGHT)
    )
  }
}
