import { RealmQueue, type CallRequest, type Release } from './realm-queue.js'

/** Twice the limit of a single realm. */
const MAX_IN_FLIGHT = 32
/**
 * A realm with fewer calls in flight than this may exceed the server's `MAX_IN_FLIGHT`, so that
 * slow realms cannot block it.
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

  createRealmQueue(url: string): RealmQueue {
    return new RealmQueue(url, this.#timeoutSeconds, {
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

  add(realm: RealmQueue, request: CallRequest): Promise<Release> {
    const started = realm.add(request)
    this.#rotation.add(realm)
    this.#dispatch()
    if (this.#queuedCount > MAX_QUEUED) {
      const largestQueue = [...this.#rotation].reduce((a, b) => (b.size > a.size ? b : a))
      largestQueue.dropOne()
    }
    return started
  }

  #dispatch(): void {
    const blocked = new Set<RealmQueue>()
    for (
      let realm = this.#nextRealm(blocked);
      realm && this.#hasRoomFor(realm);
      realm = this.#nextRealm(blocked)
    ) {
      if (realm.startNext()) {
        this.#inFlight++
        this.#rotation.delete(realm)
        this.#rotation.add(realm)
      } else blocked.add(realm)
    }
  }

  #nextRealm(blocked: ReadonlySet<RealmQueue>): RealmQueue | undefined {
    let next: RealmQueue | undefined
    for (const realm of this.#rotation) {
      if (realm.size === 0) this.#rotation.delete(realm)
      else if (
        realm.canSend &&
        !blocked.has(realm) &&
        realm.inFlight < (next?.inFlight ?? Infinity)
      ) {
        next = realm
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
