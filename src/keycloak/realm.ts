import type { KeySet } from './key-set.js'
import type { RealmOptions } from './options.js'

/** A trusted realm under one of its names. Two names of one realm share `keys`. */
export interface Realm {
  readonly options: RealmOptions
  readonly keys: KeySet
  /** Set once `tenants.resolve` gives other options. Remembered tokens look here, and are then judged anew. */
  outdated: boolean
}
