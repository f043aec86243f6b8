import { LRUCache } from 'lru-cache'
import { SharedCall } from '../../keycloak/scheduler/single-flight.js'
import { copyString } from '../../lib/copy-string.js'
import { GrantRejectedError } from '../login/grant-errors.js'
import type { Refresher } from './refresher.js'
import { isRefreshDue, type Session } from './session.js'

const MAX_CACHED_REFRESHES = 5000
/** Beyond this many unfinished refreshes, none is started early. */
const MAX_UNFINISHED_REFRESHES = 20_000
/** How long a result waits for its session's next request. It is Keycloak's default idle time. */
const UNCOLLECTED_SECONDS = 1800
/** How long the old cookie is still accepted after the browser has first sent the new cookie. */
const GRACE_SECONDS = 60
/** How many characters at the end of an access token identify its session. */
const CACHE_KEY_LENGTH = 44
/**
 * While the old token is valid, requests wait only this long after a refresh has started. That is
 * usually enough to send the new cookie with the same response.
 */
const BRIEF_WAIT_MS = 400

/** One refresh of a session, which is in flight, has succeeded, or was refused. */
interface RefreshEntry {
  readonly oldCacheKey: string
  readonly call: SharedCall<Session>
  readonly startedAtMs: number
  /** Set once the refresh has succeeded. */
  refreshed?: Session
  /** Until this time (epoch milliseconds), the old session resolves to the refreshed session. */
  validUntilMs: number
  /** Whether a request has got the result, and so could send the new cookie. */
  isCollected: boolean
  /** Moves the entry to the cache. */
  timer?: NodeJS.Timeout
}

/**
 * The end of the access token's signature identifies a session. A client cannot forge a collision,
 * because only the plugin can seal a token into a cookie.
 */
const cacheKeyOf = ({ accessToken }: Session): string =>
  copyString(accessToken.slice(-CACHE_KEY_LENGTH))

/** The session has been replaced or removed, so its refresh token must not be used again. */
export class SessionSupersededError extends Error {}

/**
 * Ensures that this process uses each refresh token only once. If the realm rotates refresh tokens,
 * a second use ends the session. Old cookies often arrive again: with parallel or late requests,
 * and when the response with the new cookie was lost or was a WebSocket upgrade.
 */
export class RefreshCoordinator {
  readonly #refresher: Refresher
  /**
   * A refresh is unfinished until a request has got its result, and parallel requests with the old
   * cookie have had time to arrive. Until then only this process has the new refresh token, so
   * nothing here is evicted.
   */
  readonly #unfinished = new Map<string, RefreshEntry>()
  readonly #byOldToken = new LRUCache<string, RefreshEntry>({ max: MAX_CACHED_REFRESHES })
  readonly #byNewToken = new LRUCache<string, RefreshEntry>({ max: MAX_CACHED_REFRESHES })

  constructor(refresher: Refresher) {
    this.#refresher = refresher
  }

  /**
   * Records that the browser has sent this session's cookie. If the session came from a refresh,
   * this starts the grace period of the old cookie.
   */
  markReceived(session: Session): void {
    const entry = this.#byNewToken.get(cacheKeyOf(session))
    if (entry) entry.validUntilMs = Math.min(entry.validUntilMs, Date.now() + GRACE_SECONDS * 1000)
  }

  async refresh(session: Session, signal: AbortSignal): Promise<Session> {
    const entry = this.#findOrStartRefresh(session)
    const refreshed = entry.refreshed ?? (await entry.call.join(signal))
    this.#markCollected(entry)
    return refreshed
  }

  /**
   * Like `refresh`, but resolves to `undefined` if Keycloak is slow. The refresh continues, and a
   * later request with the old cookie gets its result.
   */
  async refreshEarly(session: Session): Promise<Session | undefined> {
    const entry =
      this.#unfinished.size < MAX_UNFINISHED_REFRESHES
        ? this.#findOrStartRefresh(session)
        : this.#findNewestRefresh(session)
    return entry && this.#waitBriefly(entry)
  }

  /** Returns the newest version of the session that an earlier refresh has produced. */
  async newest(session: Session): Promise<Session> {
    try {
      const entry = this.#findNewestRefresh(session)
      return (entry && (await this.#waitBriefly(entry))) ?? session
    } catch {
      return session
    }
  }

  /**
   * Calls Keycloak only if there was no earlier refresh, or if the newest version of the session is
   * due for a refresh too.
   */
  #findOrStartRefresh(session: Session): RefreshEntry {
    const entry = this.#findNewestRefresh(session)
    if (!entry) return this.#startRefresh(session)
    const { refreshed } = entry
    return refreshed && isRefreshDue(refreshed) ? this.#startRefresh(refreshed) : entry
  }

  /**
   * Follows the chain of earlier refreshes to its end, so that a late response never overwrites a
   * newer cookie with an older one.
   */
  #findNewestRefresh(session: Session): RefreshEntry | undefined {
    const chain: RefreshEntry[] = []
    let entry = this.#entryOf(session)
    while (entry && !chain.includes(entry)) {
      if (Date.now() >= entry.validUntilMs) {
        throw new SessionSupersededError('an old cookie that a refresh has replaced')
      }
      chain.push(entry)
      entry = entry.refreshed && this.#entryOf(entry.refreshed)
    }
    return chain.at(-1)
  }

  #entryOf(session: Session): RefreshEntry | undefined {
    const key = cacheKeyOf(session)
    return this.#unfinished.get(key) ?? this.#byOldToken.get(key)
  }

  /** Resolves to `undefined` if the refresh takes longer than `BRIEF_WAIT_MS`. */
  async #waitBriefly(entry: RefreshEntry): Promise<Session | undefined> {
    let timer: NodeJS.Timeout | undefined
    const timeout = new Promise<undefined>((resolve) => {
      const waitMs = Math.max(entry.startedAtMs + BRIEF_WAIT_MS - performance.now(), 0)
      timer = setTimeout(() => resolve(undefined), waitMs)
    })
    const refreshed = await Promise.race([entry.call.result, timeout]).finally(() =>
      clearTimeout(timer),
    )
    if (refreshed) this.#markCollected(entry)
    return refreshed
  }

  #startRefresh(session: Session): RefreshEntry {
    const entry: RefreshEntry = {
      oldCacheKey: cacheKeyOf(session),
      call: new SharedCall((demand) => this.#refresher.refresh(session, demand)),
      startedAtMs: performance.now(),
      validUntilMs: Infinity,
      isCollected: false,
    }
    this.#unfinished.set(entry.oldCacheKey, entry)
    entry.call.result.then(
      (refreshed) => {
        entry.refreshed = refreshed
        this.#finishAfter(entry, UNCOLLECTED_SECONDS)
      },
      (error: unknown) => {
        this.#unfinished.delete(entry.oldCacheKey)
        // A refusal stays cached, because it may have come after every request stopped waiting.
        if (error instanceof GrantRejectedError) this.#byOldToken.set(entry.oldCacheKey, entry)
      },
    )
    return entry
  }

  #markCollected(entry: RefreshEntry): void {
    if (entry.isCollected || !entry.refreshed) return
    entry.isCollected = true
    this.#byNewToken.set(cacheKeyOf(entry.refreshed), entry)
    this.#finishAfter(entry, GRACE_SECONDS)
  }

  #finishAfter(entry: RefreshEntry, seconds: number): void {
    clearTimeout(entry.timer)
    entry.timer = setTimeout(() => {
      this.#unfinished.delete(entry.oldCacheKey)
      this.#byOldToken.set(entry.oldCacheKey, entry)
    }, seconds * 1000).unref()
  }
}
