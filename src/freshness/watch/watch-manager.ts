import { RetryBudget } from '../../keycloak/scheduler/retry-budget.js'
import type { KeySet } from '../../keycloak/keys/key-set.js'
import type { KeycloakSettings } from '../../keycloak/options.js'
import type { Realm } from '../../keycloak/realms/realm.js'
import { hintOf } from '../../keycloak/transport.js'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import type { Warnings } from '../../warnings.js'
import type { Watches } from '../watches.js'
import { EventFeedError } from './event-settings.js'
import { PollLimiter } from './poll-limiter.js'
import { RealmWatch, type WatchHost } from './realm-watch.js'

/** The maximum number of users, sessions and tokens marked for a re-check, across all realms. */
export const MAX_INVALIDATIONS = 200_000

const FALLBACK_NOTICE = 'so each token is introspected once in introspection.cacheSeconds'

/** Limits the watches' concurrent polls and total memory, and logs their failures. */
export class WatchManager implements Watches {
  readonly #settings: KeycloakSettings
  readonly #warnings: Warnings
  /**
   * Keyed by the set of signing keys, because a realm has one `Realm` object for each issuer URL,
   * and they share one key set. When a tenant is dropped, its key set goes with it, which also
   * frees its watch.
   */
  readonly #watchesByKeySet = new WeakMap<KeySet, RealmWatch>()
  /** Each watch's number of invalidations, as of its last poll. A watch with none has no entry. */
  readonly #invalidationCounts = new Map<RealmWatch, number>()
  readonly #failingWatches = new WeakSet<RealmWatch>()
  readonly #untrustedLog: RateLimitedLog
  readonly #outageLog: RateLimitedLog
  readonly #recoveryLog: RateLimitedLog
  #host: WatchHost | undefined
  #startedWatches: readonly RealmWatch[] = []
  #totalInvalidations = 0
  #closed = false

  constructor(settings: KeycloakSettings, log: Log, warnings: Warnings) {
    this.#settings = settings
    this.#warnings = warnings
    this.#untrustedLog = new RateLimitedLog((fields) =>
      log.warn(fields, `realmgate: the events cannot be trusted, ${FALLBACK_NOTICE}`),
    )
    this.#outageLog = new RateLimitedLog((fields) =>
      log.warn(fields, 'realmgate: cannot read the events'),
    )
    this.#recoveryLog = new RateLimitedLog((fields) =>
      log.info(fields, 'realmgate: the events can be read again'),
    )
  }

  watchFor(realm: Realm): RealmWatch | undefined {
    if (!realm.options.watch) return undefined
    let watch = this.#watchesByKeySet.get(realm.keys)
    if (!watch) {
      this.#host ??= this.#createHost()
      watch = new RealmWatch(realm, this.#host)
      this.#watchesByKeySet.set(realm.keys, watch)
    }
    if (watch.realm.hasOutdatedOptions) watch.realm = realm
    return watch
  }

  start(realms: readonly Realm[]): void {
    this.#startedWatches = realms.flatMap((realm) => this.watchFor(realm) ?? [])
    for (const watch of this.#startedWatches) watch.start()
  }

  /**
   * Returns false until the API's client has tried to sign in to each configured realm that has a
   * watch. Also returns false if a realm has rejected the client's credentials and has never
   * accepted them. An outage does not count, and neither does a rejection after an acceptance,
   * because all replicas would then become unready together.
   */
  isReady(): boolean {
    return this.#startedWatches.every(
      ({ credentialStatus }) => credentialStatus !== 'untried' && credentialStatus !== 'rejected',
    )
  }

  close(): void {
    this.#closed = true
    for (const log of [this.#untrustedLog, this.#outageLog, this.#recoveryLog]) log.flush()
  }

  #createHost(): WatchHost {
    const limiter = new PollLimiter(this.#settings.pauses, this.#warnings)
    return {
      settings: this.#settings,
      retries: new RetryBudget(this.#settings.timeoutSeconds),
      limit: (poll, isUnhealthy) => limiter.run(poll, isUnhealthy),
      isClosed: () => this.#closed,
      onPolled: (watch, failure) => {
        this.#updateCount(watch)
        this.#evictOverflow()
        this.#logPollResult(watch, failure)
      },
      onSleep: (watch) => this.#updateCount(watch),
    }
  }

  #updateCount(watch: RealmWatch): void {
    const { size } = watch.invalidations
    this.#totalInvalidations += size - (this.#invalidationCounts.get(watch) ?? 0)
    if (size > 0) this.#invalidationCounts.set(watch, size)
    else this.#invalidationCounts.delete(watch)
  }

  /**
   * Evicts from the largest realm first, so that one tenant cannot cause re-checks in another
   * tenant.
   */
  #evictOverflow(): void {
    while (this.#totalInvalidations > MAX_INVALIDATIONS) {
      const [largest, size] = [...this.#invalidationCounts].reduce((max, entry) =>
        entry[1] > max[1] ? entry : max,
      )
      largest.invalidations.evict(Math.ceil(size / 2))
      this.#updateCount(largest)
    }
  }

  #logPollResult(watch: RealmWatch, failure: unknown): void {
    const realmUrl = watch.realm.keys.address.internalUrl
    if (failure === undefined) {
      const wasFailing = this.#failingWatches.delete(watch)
      if (wasFailing) this.#recoveryLog.add(realmUrl, { realm: realmUrl })
      return
    }
    this.#failingWatches.add(watch)
    // Strip the URL's query string. It differs for each poll, which would defeat the log's rate
    // limit.
    const problem = messageOf(failure).replace(/\?\S*:/, ':')
    if (!(failure instanceof EventFeedError)) {
      return this.#outageLog.add(realmUrl + problem, {
        realm: realmUrl,
        problem,
        hint: hintOf(failure),
      })
    }
    this.#untrustedLog.add(realmUrl + problem, { realm: realmUrl, problem, hint: failure.hint })
    const message = `The events of a realm cannot be trusted (${failure.code}), ${FALLBACK_NOTICE}`
    this.#warnings.add({
      code: 'REALMGATE_WATCH_UNTRUSTED',
      message,
      fix: `${problem}. ${failure.hint}`,
    })
  }
}
