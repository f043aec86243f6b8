/** A set whose items are taken from each key in turn, and within a key in the order of adding. */
export class RoundRobin<T extends { readonly key: string }> {
  readonly #byKey = new Map<string, Set<T>>()

  get isEmpty(): boolean {
    return this.#byKey.size === 0
  }

  add(item: T): void {
    this.#byKey.set(item.key, (this.#byKey.get(item.key) ?? new Set<T>()).add(item))
  }

  delete(item: T): boolean {
    const items = this.#byKey.get(item.key)
    const wasThere = items?.delete(item) === true
    if (items?.size === 0) this.#byKey.delete(item.key)
    return wasThere
  }

  take(): T | undefined {
    const [items] = this.#byKey.values()
    const [item] = items ?? []
    if (!items || !item) return undefined
    items.delete(item)
    this.#byKey.delete(item.key)
    if (items.size > 0) this.#byKey.set(item.key, items)
    return item
  }
}
