import type { Log } from '../../lib/log.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import { messageOf } from '../../lib/show.js'
import { withTimeout } from '../../lib/timeout.js'

const MAX_AGE_MS = 60_000

export interface SourceSettings {
  /** The option's name, for the log. */
  readonly name: string
  /** How long a call waits for the function. */
  readonly waitSeconds: number
  /** After a failure, the function is not called again for this long. */
  readonly cooldownMs: number
  readonly log: Log
}

/**
 * Caches the result of a user's function that supplies a credential, such as one that reads a file
 * or calls a vault. If the function fails or hangs, its previous result stays in use.
 */
export class CredentialSource<T> {
  readonly #load: () => Promise<T>
  readonly #settings: SourceSettings
  readonly #failureLog: RateLimitedLog
  #value: T | undefined
  #failure: unknown
  #triedAtMs = -Infinity
  #pending: Promise<void> | undefined
  #loadCount = 0
  /** The number of the call whose result is in `#value`. */
  #newestLoad = 0

  /** `fallback` is used until the function first succeeds. */
  constructor(load: () => Promise<T>, settings: SourceSettings, fallback?: T) {
    this.#value = fallback
    this.#load = load
    this.#settings = settings
    this.#failureLog = new RateLimitedLog((fields) =>
      settings.log.warn(
        fields,
        `realmgate: ${settings.name} failed, so its last result stays in use`,
      ),
    )
  }

  get last(): T | undefined {
    return this.#value
  }

  /** Rejects with the function's error if the function has never succeeded. */
  get(): Promise<T> {
    const maxAgeMs = this.#failure === undefined ? MAX_AGE_MS : this.#settings.cooldownMs
    // The absolute difference keeps a clock that was set back from extending the age.
    if (Math.abs(Date.now() - this.#triedAtMs) < maxAgeMs) return this.#current()
    const reloaded = this.reload()
    // A function that has failed may hang again, so calls that have a result do not wait for it.
    return this.#failure !== undefined && this.#value !== undefined ? this.#current() : reloaded
  }

  /** Like `get`, but calls the function whatever the age of its result. */
  async reload(): Promise<T> {
    await (this.#pending ??= this.#call().finally(() => (this.#pending = undefined)))
    return this.#current()
  }

  async #current(): Promise<T> {
    if (this.#value === undefined) throw this.#failure
    return this.#value
  }

  async #call(): Promise<void> {
    const loadNumber = ++this.#loadCount
    try {
      // A result that comes after the timeout is still stored, for later calls.
      await withTimeout(this.#settings.waitSeconds, async () => {
        const value = await this.#load()
        if (loadNumber < this.#newestLoad) return
        this.#newestLoad = loadNumber
        this.#value = value
        this.#failure = undefined
      })
    } catch (error) {
      this.#failure = error ?? new Error('no reason')
      const problem = messageOf(error)
      if (this.#value !== undefined) this.#failureLog.add(problem, { problem })
    }
    this.#triedAtMs = Date.now()
  }
}
