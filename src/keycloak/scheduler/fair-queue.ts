/** Fewer than a realm may have in flight, so that one user's slow calls leave room for other users. */
const MAX_IN_FLIGHT_PER_USER = 12

interface UserQueue<T> {
  readonly items: T[]
  inFlight: number
}

/** A queue for each user, served round-robin. A user who has not been served yet goes ahead of the rotation. */
export class FairQueue<T extends { readonly user: string }> {
  readonly #byUser = new Map<string, UserQueue<T>>()
  /** In order of arrival. */
  readonly #unserved: Array<UserQueue<T>> = []
  readonly #rotation: Array<UserQueue<T>> = []
  /** The longest at the time of the last `add`. */
  #longest: UserQueue<T> | undefined
  #size = 0

  get size(): number {
    return this.#size
  }

  sizeFor(user: string): number {
    return this.#byUser.get(user)?.items.length ?? 0
  }

  items(): T[] {
    return [...this.#unserved, ...this.#rotation].flatMap(({ items }) => items)
  }

  add(item: T): void {
    const queue = this.#byUser.get(item.user) ?? { items: [], inFlight: 0 }
    this.#byUser.set(item.user, queue)
    if (queue.items.length === 0) (queue.inFlight === 0 ? this.#unserved : this.#rotation).push(queue)
    queue.items.push(item)
    if (queue.items.length > (this.#longest?.items.length ?? 0)) this.#longest = queue
    this.#size++
  }

  /** The item counts as in flight until `release` is called. */
  take(newestFirst: boolean): T | undefined {
    const end = newestFirst ? -1 : 0
    const queue = this.#unserved.at(end) ?? this.#rotation.find(({ inFlight }) => inFlight < MAX_IN_FLIGHT_PER_USER)
    const item = queue?.items.at(end)
    if (!queue || !item) return undefined
    queue.inFlight++
    this.remove(item)
    if (queue.items.length > 0) {
      this.#unlist(queue)
      this.#rotation.push(queue)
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
    const candidates = [this.#unserved[0], this.#rotation[0], this.#longest].flatMap((queue) => queue ?? [])
    return candidates.sort((one, other) => other.items.length - one.items.length)[0]?.items[0]
  }

  #unlist(queue: UserQueue<T>): void {
    if (!removeFrom(this.#unserved, queue)) removeFrom(this.#rotation, queue)
  }
}

function removeFrom<T>(list: T[], item: T): boolean {
  const index = list.indexOf(item)
  if (index >= 0) list.splice(index, 1)
  return index >= 0
}
