/**
 * This is lower than a realm's limit on concurrent calls to Keycloak, so that one user's slow calls
 * leave slots for other users.
 */
const MAX_IN_FLIGHT_PER_USER = 12
/**
 * A turn is one user's chance to send calls. The first turn covers several calls, because a request
 * that needs two permissions cannot proceed until it has both results.
 */
const CALLS_IN_FIRST_TURN = 4
/**
 * In newest-first mode, every fourth turn goes to a user who has already had a turn, so that such
 * users do not starve.
 */
const SERVED_USERS_TURN_EVERY = 4

interface UserQueue<T> {
  readonly items: T[]
  inFlight: number
  /**
   * A sequence number for the round-robin order, assigned when the queue joins `#unserved` or
   * `#served`.
   */
  position: number
}

/**
 * Keeps one queue of calls per user and serves the users round-robin. Under overload `RealmQueue`
 * passes `newestFirst`, which serves the latest arrivals first.
 */
export class FairQueue<T extends { readonly user: string }> {
  readonly #byUser = new Map<string, UserQueue<T>>()
  /** The users waiting for their first turn, ordered by `position`. */
  readonly #unserved: Array<UserQueue<T>> = []
  /** The users waiting for a further turn, ordered by `position`. */
  readonly #served: Array<UserQueue<T>> = []
  #currentTurn: { readonly queue: UserQueue<T>; callsLeft: number } | undefined
  #turnCount = 0
  #nextPosition = 0
  /** The longest user queue at the time of the last `add`. */
  #longestQueue: UserQueue<T> | undefined
  #size = 0

  get size(): number {
    return this.#size
  }

  sizeFor(user: string): number {
    return this.#byUser.get(user)?.items.length ?? 0
  }

  items(): T[] {
    return [...this.#unserved, ...this.#served].flatMap(({ items }) => items)
  }

  add(item: T, newestFirst: boolean): void {
    const { user } = item
    const queue = this.#byUser.get(user) ?? { items: [], inFlight: 0, position: 0 }
    this.#byUser.set(user, queue)
    if (queue.items.length === 0) {
      this.#append(queue, queue.inFlight === 0 ? this.#unserved : this.#served)
    } else if (newestFirst && removeFrom(this.#unserved, queue)) {
      // Make this user the newest. Otherwise newer users would starve a user who keeps calling.
      this.#append(queue, this.#unserved)
    }
    queue.items.push(item)
    if (queue.items.length > (this.#longestQueue?.items.length ?? 0)) this.#longestQueue = queue
    this.#size++
  }

  /**
   * Removes and returns the next eligible item. The item counts as in flight until `release` is
   * called.
   */
  take(newestFirst: boolean, isEligible: (item: T) => boolean): T | undefined {
    const canSend = ({ items, inFlight }: UserQueue<T>): boolean =>
      inFlight < MAX_IN_FLIGHT_PER_USER && items.some(isEligible)
    if (
      !this.#currentTurn ||
      this.#currentTurn.callsLeft === 0 ||
      !canSend(this.#currentTurn.queue)
    ) {
      this.#startTurn(newestFirst, canSend)
    }
    const items = this.#currentTurn?.queue.items ?? []
    const item = newestFirst ? items.findLast(isEligible) : items.find(isEligible)
    if (!this.#currentTurn || !item) return undefined
    const { queue } = this.#currentTurn
    this.#currentTurn.callsLeft--
    queue.inFlight++
    this.remove(item)
    if (queue.items.length > 0) {
      this.#removeFromWaitingLists(queue)
      this.#append(queue, this.#served)
    }
    return item
  }

  /** Records that one of the user's items is no longer in flight. */
  release(user: string): void {
    const queue = this.#byUser.get(user)
    if (queue && --queue.inFlight === 0 && queue.items.length === 0) this.#byUser.delete(user)
  }

  remove(item: T): void {
    const queue = this.#byUser.get(item.user)
    if (!queue || !removeFrom(queue.items, item)) return
    this.#size--
    if (queue.items.length > 0) return
    this.#removeFromWaitingLists(queue)
    if (queue.inFlight === 0) this.#byUser.delete(item.user)
  }

  /**
   * Returns the item to drop under overload: the oldest item of the user with the longest queue.
   */
  nextToDrop(): T | undefined {
    const candidates = [this.#unserved[0], this.#served[0], this.#longestQueue].flatMap(
      (queue) => queue ?? [],
    )
    return candidates.sort((a, b) => b.items.length - a.items.length)[0]?.items[0]
  }

  #startTurn(newestFirst: boolean, canSend: (queue: UserQueue<T>) => boolean): void {
    const unserved = newestFirst ? this.#unserved.findLast(canSend) : this.#unserved.find(canSend)
    const served = this.#served.find(canSend)
    const isServedNext = newestFirst
      ? ++this.#turnCount % SERVED_USERS_TURN_EVERY === 0
      : (served?.position ?? 0) < (unserved?.position ?? 0)
    if (served && (isServedNext || !unserved)) this.#currentTurn = { queue: served, callsLeft: 1 }
    else this.#currentTurn = unserved && { queue: unserved, callsLeft: CALLS_IN_FIRST_TURN }
  }

  #append(queue: UserQueue<T>, list: Array<UserQueue<T>>): void {
    queue.position = this.#nextPosition++
    list.push(queue)
  }

  #removeFromWaitingLists(queue: UserQueue<T>): void {
    if (!removeFrom(this.#unserved, queue)) removeFrom(this.#served, queue)
  }
}

function removeFrom<T>(list: T[], item: T): boolean {
  const index = list.indexOf(item)
  if (index >= 0) list.splice(index, 1)
  return index >= 0
}
