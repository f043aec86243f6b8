const WINDOW_MS = 60_000
const MAX_LINES_IN_WINDOW = 10

/** For a failure that can strike thousands of realms at once. The first few are logged; the rest make one line a minute. */
export class RateLimitedLog {
  readonly #write: (fields: object) => void
  readonly #logged = new Set<string>()
  #left: { count: number; last: object } | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(write: (fields: object) => void) {
    this.#write = write
  }

  /** Entries with the same `key` say the same. */
  add(key: string, fields: object): void {
    this.#timer ??= setTimeout(() => this.flush(), WINDOW_MS).unref()
    if (this.#logged.has(key) || this.#logged.size >= MAX_LINES_IN_WINDOW) {
      this.#left = { count: (this.#left?.count ?? 0) + 1, last: fields }
      return
    }
    this.#logged.add(key)
    this.#write(fields)
  }

  flush(): void {
    if (this.#left) this.#write({ ...this.#left.last, timesNotLogged: this.#left.count })
    clearTimeout(this.#timer)
    this.#logged.clear()
    this.#timer = this.#left = undefined
  }
}
