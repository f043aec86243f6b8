/** Fewer than a realm may have in flight, so that one user's slow calls leave room for other users. */
const MAX_IN_FLIGHT_PER_USER = 12
/** A user's first turn covers several calls, since a request that needs two permissions gains nothing from one answer. */
const CALLS_IN_FIRST_TURN = 4
/** When the newest users go first, the users who have been served before still share one turn in four. */
const SERVED_USERS_TURN_EVERY = 4

interface UserQueue<T> {
  readonly items: T[]
  inFlight: number
  /** Its place in the round: when it was last put into one of the two lists. */
  position: number
}

/** A queue for each user, served round-robin. */
export class FairQueue<T extends { readonly user: string }> {
  readonly #byUser = new Map<string, UserQueue<T>>()
  /** The users who wait for their first turn, and those who wait for a further one. Both are in order of `position`. */
  readonly #unserved: Array<UserQueue<T>> = []
  readonly #served: Array<UserQueue<T>> = []
  #turn: { readonly queue: UserQueue<T>; callsLeft: number } | undefined
  #turns = 0
  #nextPosition = 0
  /** The longest user queue at the time of the last `add`. */
  #longest: UserQueue<T> | undefined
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
    if (queue.items.length === 0)
      this.#append(queue, queue.inFlight === 0 ? this.#unserved : this.#served)
    // Otherwise a user who keeps calling would stay behind all newer users for good.
    else if (newestFirst && removeFrom(this.#unserved, queue)) this.#append(queue, this.#unserved)
    queue.items.push(item)
    if (queue.items.length > (this.#longest?.items.length ?? 0)) this.#longest = queue
    this.#size++
  }

  /** Takes the next item that `isEligible`. It counts as in flight until `release` is called. */
  take(newestFirst: boolean, isEligible: (item: T) => boolean): T | undefined {
    const canSend = ({ items, inFlight }: UserQueue<T>): boolean =>
      inFlight < MAX_IN_FLIGHT_PER_USER && items.some(isEligible)
    if (!this.#turn || this.#turn.callsLeft === 0 || !canSend(this.#turn.queue))
      this.#startTurn(newestFirst, canSend)
    const items = this.#turn?.queue.items ?? []
    const item = newestFirst ? items.findLast(isEligible) : items.find(isEligible)
    if (!this.#turn || !item) return undefined
    const { queue } = this.#turn
    this.#turn.callsLeft--
    queue.inFlight++
    this.remove(item)
    if (queue.items.length > 0) {
      this.#unlist(queue)
      this.#append(queue, this.#served)
    }
    return item
  }

  release(user: string): void {
    const queue = this.#byUser.get(user)
    if (queue && --queue.inFlight === 0 && queue.items.length === 0) this.#byUser.delete(user)
  }

  remove(item: T): void {
    const queue = this.#byUser.get(item.user)
    if (!queue || !removeFrom(queue.items, item)) return
    this.#size--
    if (queue.items.length > 0) return
    this.#unlist(queue)
    if (queue.inFlight === 0) this.#byUser.delete(item.user)
  }

  /** The item to drop when there are too many: the oldest of the user who has the most. */
  nextToDrop(): T | undefined {
    const candidates = [this.#unserved[0], this.#served[0], this.#longest].flatMap(
      (queue) => queue ?? [],
    )
    return candidates.sort((one, other) => other.items.length - one.items.length)[0]?.items[0]
  }

  #startTurn(newestFirst: boolean, canSend: (queue: UserQueue<T>) => boolean): void {
    const unserved = newestFirst ? this.#unserved.findLast(canSend) : this.#unserved.find(canSend)
    const served = this.#served.find(canSend)
    const isServedNext = newestFirst
      ? ++this.#turns % SERVED_USERS_TURN_EVERY === 0
      : (served?.position ?? 0) < (unserved?.position ?? 0)
    if (served && (isServedNext || !unserved)) this.#turn = { queue: served, callsLeft: 1 }
    else this.#turn = unserved && { queue: unserved, callsLeft: CALLS_IN_FIRST_TURN }
  }

  #append(queue: UserQueue<T>, list: Array<UserQueue<T>>): void {
    queue.position = this.#nextPosition++
    list.push(queue)
  }

  #unlist(queue: UserQueue<T>): void {
    if (!removeFrom(this.#unserved, queue)) removeFrom(this.#served, queue)
  }
}

function removeFrom<T>(list: T[], item: T): boolean {
  const index = list.indexOf(item)
  if (index >= 0) list.splice(index, 1)
  return index >= 0
}
