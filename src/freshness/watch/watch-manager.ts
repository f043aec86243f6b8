import { HedgedCalls } from '../../keycloak/scheduler/hedged-calls.js'
import type { KeySet } from '../../keycloak/keys/key-set.js'
import type { KeycloakSettings } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { hintOf } from '../../keycloak/transport.js'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import type { Warnings } from '../../warnings.js'
import { EventFeedError } from './event-settings.js'
import { PollLimiter } from './poll-limiter.js'
import { RealmWatch, type WatchHost } from './realm-watch.js'

/** Users, sessions and tokens that are marked for a re-check, in all realms together. */
export const MAX_INVALIDATIONS = 200_000

const WITHOUT_EVENTS = 'so each token is introspected once in introspection.cacheSeconds'

/** The watch of each realm that has the option. It bounds their polls and their memory, and logs their trouble. */
export class WatchManager {
  readonly #settings: KeycloakSettings
  readonly #warnings: Warnings
  /** A realm has one set of keys, whatever its names, and a tenant's goes when the tenant does. */
  readonly #byKeys = new WeakMap<KeySet, RealmWatch>()
  /** Those that hold any invalidations, each with its size after its last poll. */
  readonly #sizes = new Map<RealmWatch, number>()
  readonly #failing = new WeakSet<RealmWatch>()
  readonly #faults: RateLimitedLog
  readonly #outages: RateLimitedLog
  readonly #recoveries: RateLimitedLog
  #host: WatchHost | undefined
  #started: readonly RealmWatch[] = []
  #size = 0
  #closed = false

  constructor(settings: KeycloakSettings, log: Log, warnings: Warnings) {
    this.#settings = settings
    this.#warnings = warnings
    this.#faults = new RateLimitedLog((fields) =>
      log.warn(fields, `realmgate: the events cannot be trusted, ${WITHOUT_EVENTS}`),
    )
    this.#outages = new RateLimitedLog((fields) =>
      log.warn(fields, 'realmgate: cannot read the events'),
    )
    this.#recoveries = new RateLimitedLog((fields) =>
      log.info(fields, 'realmgate: the events can be read again'),
    )
  }

  of(realm: Realm): RealmWatch | undefined {
    if (!realm.options.watch) return undefined
    let watch = this.#byKeys.get(realm.keys)
    if (!watch)
      this.#byKeys.set(
        realm.keys,
        (watch = new RealmWatch(realm, (this.#host ??= this.#createHost()))),
      )
    if (watch.realm.outdated) watch.realm = realm
    return watch
  }

  start(realms: readonly Realm[]): void {
    this.#started = realms.flatMap((realm) => this.of(realm) ?? [])
    for (const watch of this.#started) watch.start()
  }

  /**
   * False until each configured realm has been tried, and while one has rejected the credentials and never accepted them.
   * A later rejection or an outage does not count, since all replicas would then leave together.
   */
  isReady(): boolean {
    return this.#started.every(
      ({ credentials }) => credentials !== 'untried' && credentials !== 'rejected',
    )
  }

  close(): void {
    this.#closed = true
    for (const log of [this.#faults, this.#outages, this.#recoveries]) log.flush()
  }

  #createHost(): WatchHost {
    const limiter = new PollLimiter(this.#settings.pauses, this.#warnings)
    return {
      settings: this.#settings,
      calls: new HedgedCalls(this.#settings),
      limit: (poll, isTroubled) => limiter.run(poll, isTroubled),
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
    const { size } = watch.invalidations
    this.#size += size - (this.#sizes.get(watch) ?? 0)
    if (size > 0) this.#sizes.set(watch, size)
    else this.#sizes.delete(watch)
  }

  /** Entries are evicted from the largest realm first, so that one tenant cannot cause re-checks in another. */
  #makeRoom(): void {
    while (this.#size > MAX_INVALIDATIONS) {
      const [largest, size] = [...this.#sizes].reduce((most, each) =>
        each[1] > most[1] ? each : most,
      )
      largest.invalidations.evict(Math.ceil(size / 2))
      this.#weigh(largest)
    }
  }

  #report(watch: RealmWatch, failure: unknown): void {
    const realm = watch.realm.keys.address.internalUrl
    if (failure === undefined)
      return void (this.#failing.delete(watch) && this.#recoveries.add(realm, { realm }))
    this.#failing.add(watch)
    // Each poll has another query.
    const problem = messageOf(failure).replace(/\?\S*:/, ':')
    if (!(failure instanceof EventFeedError))
      return this.#outages.add(realm + problem, { realm, problem, hint: hintOf(failure) })
    this.#faults.add(realm + problem, { realm, problem, hint: failure.hint })
    const message = `The events of a realm cannot be trusted (${failure.code}), ${WITHOUT_EVENTS}`
    this.#warnings.add({
      code: 'REALMGATE_WATCH_UNTRUSTED',
      message,
      fix: `${problem}. ${failure.hint}`,
    })
  }
}
