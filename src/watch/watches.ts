import pLimit from 'p-limit'
import type { KeySet } from '../keycloak/key-set.js'
import type { KeycloakSettings } from '../keycloak/options.js'
import type { Realm } from '../keycloak/realm.js'
import { hintOf } from '../keycloak/transport.js'
import type { Log } from '../lib/log.js'
import { Pauses } from '../lib/pauses.js'
import { messageOf } from '../lib/show.js'
import { SummedLog } from '../lib/summed-log.js'
import type { Warnings } from '../warnings.js'
import { FeedFault } from './event-settings.js'
import { RealmWatch, type WatchHost } from './realm-watch.js'

const MAX_POLLS_AT_ONCE = 50
/** Users, sessions and tokens in doubt, of all realms together. */
export const MAX_NAMES = 200_000

const WITHOUT_EVENTS = 'so each token is introspected once in introspection.cacheSeconds'

/** The watch of each realm that has the option. It bounds their polls and their memory, and logs their trouble. */
export class Watches {
  readonly #settings: KeycloakSettings
  readonly #warnings: Warnings
  /** A realm has one set of keys, whatever its names, and a tenant's goes when the tenant does. */
  readonly #byKeys = new WeakMap<KeySet, RealmWatch>()
  /** Those that hold any names, each with its size after its last poll. */
  readonly #sizes = new Map<RealmWatch, number>()
  readonly #failing = new WeakSet<RealmWatch>()
  readonly #faults: SummedLog
  readonly #outages: SummedLog
  readonly #recoveries: SummedLog
  #host: WatchHost | undefined
  #size = 0
  #closed = false

  constructor(settings: KeycloakSettings, log: Log, warnings: Warnings) {
    this.#settings = settings
    this.#warnings = warnings
    this.#faults = new SummedLog((fields) => log.warn(fields, `realmgate: the events cannot be trusted, ${WITHOUT_EVENTS}`))
    this.#outages = new SummedLog((fields) => log.warn(fields, 'realmgate: cannot read the events'))
    this.#recoveries = new SummedLog((fields) => log.info(fields, 'realmgate: the events can be read again'))
  }

  of(realm: Realm): RealmWatch | undefined {
    if (!realm.options.watch) return undefined
    let watch = this.#byKeys.get(realm.keys)
    if (!watch) this.#byKeys.set(realm.keys, (watch = new RealmWatch(realm, (this.#host ??= this.#createHost()))))
    if (watch.realm.outdated) watch.realm = realm
    return watch
  }

  start(realms: readonly Realm[]): void {
    for (const realm of realms) this.of(realm)?.start()
  }

  close(): void {
    this.#closed = true
    this.#host?.pauses.close()
    for (const log of [this.#faults, this.#outages, this.#recoveries]) log.flush()
  }

  #createHost(): WatchHost {
    return {
      settings: this.#settings,
      pauses: new Pauses(),
      limit: pLimit(MAX_POLLS_AT_ONCE),
      isClosed: () => this.#closed,
      polled: (watch, failure) => {
        this.#weigh(watch)
        this.#makeRoom()
        this.#report(watch, failure)
      },
      slept: (watch) => this.#weigh(watch),
    }
  }

  #weigh(watch: RealmWatch): void {
    const { size } = watch.doubts
    this.#size += size - (this.#sizes.get(watch) ?? 0)
    if (size > 0) this.#sizes.set(watch, size)
    else this.#sizes.delete(watch)
  }

  /** The realm with the most names pays, so that one tenant cannot put another in doubt. */
  #makeRoom(): void {
    while (this.#size > MAX_NAMES) {
      const [largest, size] = [...this.#sizes].reduce((most, each) => (each[1] > most[1] ? each : most))
      largest.doubts.forget(Math.ceil(size / 2))
      this.#weigh(largest)
    }
  }

  #report(watch: RealmWatch, failure: unknown): void {
    const realm = watch.realm.keys.address.internalUrl
    if (failure === undefined) return void (this.#failing.delete(watch) && this.#recoveries.add(realm, { realm }))
    this.#failing.add(watch)
    // Each poll has another query.
    const problem = messageOf(failure).replace(/\?\S*:/, ':')
    if (!(failure instanceof FeedFault)) return this.#outages.add(realm + problem, { realm, problem, hint: hintOf(failure) })
    this.#faults.add(realm + problem, { realm, problem, hint: failure.hint })
    const message = `The events of a realm cannot be trusted (${failure.code}), ${WITHOUT_EVENTS}`
    this.#warnings.add({ code: 'REALMGATE_WATCH_UNTRUSTED', message, fix: `${problem}. ${failure.hint}` })
  }
}
