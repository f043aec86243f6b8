import { RealmQueue, type Release } from './realm-queue.js'
import type { Demand } from './shared-call.js'

/** Twice what one realm may have in flight. */
const MAX_IN_FLIGHT = 32
/** A realm with no call in flight may go past that limit, up to this one, so that realms which hang cannot block it. */
const MAX_IN_FLIGHT_WITH_RESERVE = 256
const MAX_QUEUED = 20_000

/** Shares one Keycloak server between its realms, round-robin. */
export class ServerQueue {
  readonly #timeoutSeconds: number
  /** The realms that may have queued calls, the next to be served first. */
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

  add(realm: RealmQueue, user: string, demand: Demand | undefined): Promise<Release> {
    const started = realm.add(user, demand)
    this.#rotation.add(realm)
    this.#dispatch()
    if (this.#queued > MAX_QUEUED) [...this.#rotation].reduce((largest, each) => (each.size > largest.size ? each : largest)).dropOne()
    return started
  }

  /** A realm that is served moves to the end of the set, where this loop meets it again. */
  #dispatch(): void {
    for (const realm of this.#rotation) {
      if (realm.size === 0) this.#rotation.delete(realm)
      else if (this.#inFlight < (realm.inFlight === 0 ? MAX_IN_FLIGHT_WITH_RESERVE : MAX_IN_FLIGHT) && realm.startNext()) {
        this.#inFlight++
        this.#rotation.delete(realm)
        this.#rotation.add(realm)
      }
    }
  }
}
