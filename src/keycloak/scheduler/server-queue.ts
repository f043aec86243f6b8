import { RealmQueue, type CallRequest, type Release } from './realm-queue.js'

/** Twice what one realm may have in flight. */
const MAX_IN_FLIGHT = 32
/** A realm with fewer than this many in flight may go past that limit, so that slow realms cannot block it. */
const RESERVE_PER_REALM = 4
const MAX_IN_FLIGHT_WITH_RESERVE = 256
const MAX_QUEUED = 20_000

/** Shares one Keycloak server between its realms. A free slot goes to the realm with the fewest calls in flight. */
export class ServerQueue {
  readonly #timeoutSeconds: number
  /** The realms that may have queued calls, the one that has waited longest first. */
  readonly #rotation = new Set<RealmQueue>()
  #inFlight = 0
  #queued = 0

  constructor(timeoutSeconds: number) {
    this.#timeoutSeconds = timeoutSeconds
  }

  createRealmQueue(url: string): RealmQueue {
    return new RealmQueue(url, this.#timeoutSeconds, {
      queued: (change) => void (this.#queued += change),
      resumed: () => this.#dispatch(),
      released: () => {
        this.#inFlight--
        this.#dispatch()
      },
    })
  }

  add(realm: RealmQueue, request: CallRequest): Promise<Release> {
    const started = realm.add(request)
    this.#rotation.add(realm)
    this.#dispatch()
    if (this.#queued > MAX_QUEUED)
      [...this.#rotation]
        .reduce((largest, each) => (each.size > largest.size ? each : largest))
        .dropOne()
    return started
  }

  #dispatch(): void {
    const blocked = new Set<RealmQueue>()
    for (
      let realm = this.#next(blocked);
      realm && this.#hasRoomFor(realm);
      realm = this.#next(blocked)
    ) {
      if (realm.startNext()) {
        this.#inFlight++
        this.#rotation.delete(realm)
        this.#rotation.add(realm)
      } else blocked.add(realm)
    }
  }

  #next(blocked: ReadonlySet<RealmQueue>): RealmQueue | undefined {
    let next: RealmQueue | undefined
    for (const realm of this.#rotation) {
      if (realm.size === 0) this.#rotation.delete(realm)
      else if (
        realm.maySend &&
        !blocked.has(realm) &&
        realm.inFlight < (next?.inFlight ?? Infinity)
      )
        next = realm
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
