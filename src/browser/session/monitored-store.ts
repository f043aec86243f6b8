import type { KeyValueStore } from '../../http/session-store.js'
import { messageOf } from '../../lib/show.js'

/** Records whether the store's last operation failed, for `app.realmgate.status()`. */
export class MonitoredStore implements KeyValueStore {
  /** The error message of the last operation, or `undefined` if it succeeded. */
  failure: string | undefined
  readonly #store: KeyValueStore

  constructor(store: KeyValueStore) {
    this.#store = store
  }

  get: KeyValueStore['get'] = (key) => this.#monitor(this.#store.get(key))
  set: KeyValueStore['set'] = (...args) => this.#monitor(this.#store.set(...args))
  delete: KeyValueStore['delete'] = (key) => this.#monitor(this.#store.delete(key))

  async #monitor<T>(operation: Promise<T>): Promise<T> {
    try {
      const result = await operation
      this.failure = undefined
      return result
    } catch (error) {
      this.failure = messageOf(error)
      throw error
    }
  }
}
