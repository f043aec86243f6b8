const WINDOW_MS = 60_000
const MAX_LINES_IN_WINDOW = 10

/**
 * Logs a failure that can affect thousands of realms at the same time. In each minute, the first
 * few distinct entries are written, and the rest are summarized in one line.
 */
export class RateLimitedLog {
  readonly #write: (fields: object) => void
  readonly #loggedKeys = new Set<string>()
  #suppressed: { count: number; lastFields: object } | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(write: (fields: object) => void) {
    this.#write = write
  }

  /** Entries with the same `key` are duplicates, and only the first in each window is written. */
  add(key: string, fields: object): void {
    this.#timer ??= setTimeout(() => this.flush(), WINDOW_MS).unref()
    if (this.#loggedKeys.has(key) || this.#loggedKeys.size >= MAX_LINES_IN_WINDOW) {
      this.#suppressed = { count: (this.#suppressed?.count ?? 0) + 1, lastFields: fields }
      return
    }
    this.#loggedKeys.add(key)
    this.#write(fields)
  }

  /** Writes the summary of the suppressed entries, if there are any, and ends the window. */
  flush(): void {
    if (this.#suppressed) {
      this.#write({ ...this.#suppressed.lastFields, timesNotLogged: this.#suppressed.count })
    }
    clearTimeout(this.#timer)
    this.#loggedKeys.clear()
    this.#timer = this.#suppressed = undefined
  }
}
