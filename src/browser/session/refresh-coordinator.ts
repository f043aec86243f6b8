import { LRUCache } from 'lru-cache'
import { SharedCall, type Demand } from '../../keycloak/scheduler/single-flight.js'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import { copyString } from '../../lib/copy-string.js'
import { throwIfRefusal } from '../../refusal.js'
import { isRefreshDue, type Session } from './session.js'

const MAX_CACHED_REFRESHES = 5000
/** How long the old cookie is still accepted after the browser has first sent the new cookie. */
const GRACE_SECONDS = 60
/** How many characters at the end of an access token identify its session. */
const CACHE_KEY_LENGTH = 44

/** One refresh of a session, which is in flight or has succeeded. */
interface RefreshEntry {
  readonly call: SharedCall<Session>
  isInFlight: boolean
  /** Until this time (epoch milliseconds), the old session resolves to the refreshed session. */
  validUntilMs: number
}

/**
 * The end of the access token's signature identifies a session. A client cannot forge a collision,
 * because only the plugin can seal (encrypt) a token into a cookie.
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
  readonly #requestTokens: (session: Session, demand: Demand) => Promise<Session>
  readonly #byOldToken = new LRUCache<string, RefreshEntry>({ max: MAX_CACHED_REFRESHES })
  readonly #byNewToken = new LRUCache<string, RefreshEntry>({ max: MAX_CACHED_REFRESHES })

  constructor(requestTokens: (session: Session, demand: Demand) => Promise<Session>) {
    this.#requestTokens = requestTokens
  }

  /**
   * Records that the browser has sent this session's cookie. If the session came from a refresh,
   * this starts the grace period of the old cookie.
   */
  markReceived(session: Session): void {
    const entry = this.#byNewToken.get(cacheKeyOf(session))
    if (entry) entry.validUntilMs = Math.min(entry.validUntilMs, Date.now() + GRACE_SECONDS * 1000)
  }

  /**
   * Returns the refreshed session. Earlier refreshes are followed to the newest version of the
   * session, so that a late response never overwrites a newer cookie with an older one. Keycloak is
   * called only if there was no earlier refresh, or if the newest version is due for a refresh too.
   *
   * `waitBudget` limits the request's total wait for Keycloak. `maxWaitSeconds`, if set, also
   * limits the wait for this refresh.
   */
  async refresh(
    session: Session,
    waitBudget: WaitBudget,
    maxWaitSeconds: number | undefined,
  ): Promise<Session> {
    const join = async ({ call }: RefreshEntry): Promise<Session> =>
      throwIfRefusal(await call.join(waitBudget, maxWaitSeconds))
    let current = session
    const visited = new Set<RefreshEntry>()
    for (;;) {
      const entry = this.#byOldToken.get(cacheKeyOf(current))
      if (!entry || visited.has(entry)) break
      if (Date.now() >= entry.validUntilMs) {
        throw new SessionSupersededError('an old cookie that a refresh has replaced')
      }
      visited.add(entry)
      if (entry.isInFlight) return join(entry)
      current = await entry.call.result
    }
    return current === session || isRefreshDue(current)
      ? join(this.#startRefresh(current))
      : current
  }

  #startRefresh(session: Session): RefreshEntry {
    const oldCacheKey = cacheKeyOf(session)
    const call = new SharedCall((demand) =>
      this.#requestTokens(session, demand).finally(() => (entry.isInFlight = false)),
    )
    const entry: RefreshEntry = { call, isInFlight: true, validUntilMs: Infinity }
    this.#byOldToken.set(oldCacheKey, entry)
    call.result.then(
      (refreshed) => this.#byNewToken.set(cacheKeyOf(refreshed), entry),
      () => this.#byOldToken.delete(oldCacheKey),
    )
    return entry
  }
}
