import type { Realm } from '../keycloak/realms/realm.js'
import type { RealmWatch } from './watch/realm-watch.js'

/** The watches of one plugin instance. A watch polls a realm's events, for the `watch` option. */
export interface Watches {
  /** Returns the realm's watch, or `undefined` if the realm does not have the option. */
  watchFor: (realm: Realm) => RealmWatch | undefined
  /** Starts permanent polling for the configured realms. A tenant is polled only while in use. */
  start: (realms: readonly Realm[]) => void
  isReady: () => boolean
  close: () => void
}

/** For an app without the option, which then does not load `watch/`. */
export const NO_WATCHES: Watches = {
  watchFor: () => undefined,
  start: () => undefined,
  isReady: () => true,
  close: () => undefined,
}
