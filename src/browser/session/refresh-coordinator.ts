import { LRUCache } from 'lru-cache'
import { SharedCall } from '../../keycloak/scheduler/single-flight.js'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import { copyString } from '../../lib/copy-string.js'
import { throwIfRefusal } from '../../refusal.js'
import { GrantRejectedError } from '../login/grant-errors.js'
import type { Refresher } from './refresher.js'
import { isRefreshDue, type Session } from './session.js'

const MAX_CACHED_REFRESHES = 5000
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
  readonly call: SharedCall<Session>
  readonly startedAtMs: number
  /** Set once the refresh has succeeded. */
  refreshed?: Session
  /** Until this time (epoch milliseconds), the old session resolves to the refreshed session. */
  validUntilMs: number
}

/**
 * The end of the access token's signature identifies a session. A client cannot forge a collision,
 * because only the plugin can seal (encrypt) a token into a cookie.
 */
const cacheKeyOf = ({ accessToken }: Session): string =>
  copyString(accessToken.slice(-CACHE_KEY_LENGTH))

/** Resolves to `undefined` if the refresh takes longer than `BRIEF_WAIT_MS`. */
function waitBriefly({ call, startedAtMs }: RefreshEntry): Promise<Session | undefined> {
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<undefined>((resolve) => {
    const waitMs = Math.max(startedAtMs + BRIEF_WAIT_MS - performance.now(), 0)
    timer = setTimeout(() => resolve(undefined), waitMs)
  })
  return Promise.race([call.result, timeout]).finally(() => clearTimeout(timer))
}

/** The session has been replaced or removed, so its refresh token must not be used again. */
export class SessionSupersededError extends Error {}

/**
 * Ensures that this process uses each refresh token only once. If the realm rotates refresh tokens,
 * a second use ends the session. Old cookies often arrive again: with parallel or late requests,
 * and when the response with the new cookie was lost or was a WebSocket upgrade.
 */
export class RefreshCoordinator {
  readonly #refresher: Refresher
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

  /** Returns the refreshed session. `waitBudget` limits the request's total wait for Keycloak. */
  async refresh(session: Session, waitBudget: WaitBudget): Promise<Session> {
    const { refreshed, call } = this.#findOrStartRefresh(session)
    return refreshed ?? throwIfRefusal(await call.join(waitBudget))
  }

  /**
   * Like `refresh`, but resolves to `undefined` if Keycloak is slow. The refresh continues, and a
   * later request with the old cookie gets its result.
   */
  async refreshEarly(session: Session): Promise<Session | undefined> {
    return waitBriefly(this.#findOrStartRefresh(session))
  }

  /** Returns the newest version of the session that an earlier refresh has produced. */
  async newest(session: Session): Promise<Session> {
    try {
      const entry = this.#findNewestRefresh(session)
      return (entry && (await waitBriefly(entry))) ?? session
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
    let entry = this.#byOldToken.get(cacheKeyOf(session))
    while (entry && !chain.includes(entry)) {
      if (Date.now() >= entry.validUntilMs) {
        throw new SessionSupersededError('an old cookie that a refresh has replaced')
      }
      chain.push(entry)
      entry = entry.refreshed && this.#byOldToken.get(cacheKeyOf(entry.refreshed))
    }
    return chain.at(-1)
  }

  #startRefresh(session: Session): RefreshEntry {
    const oldCacheKey = cacheKeyOf(session)
    const call = new SharedCall((demand) => this.#refresher.refresh(session, demand))
    const entry: RefreshEntry = { call, startedAtMs: performance.now(), validUntilMs: Infinity }
    this.#byOldToken.set(oldCacheKey, entry)
    call.result.then(
      (refreshed) => {
        entry.refreshed = refreshed
        this.#byNewToken.set(cacheKeyOf(refreshed), entry)
      },
      (error: unknown) => {
        // A refusal stays cached, because it may have come after every request stopped waiting.
        if (!(error instanceof GrantRejectedError)) this.#byOldToken.delete(oldCacheKey)
      },
    )
    return entry
  }
}
