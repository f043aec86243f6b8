import { LRUCache } from 'lru-cache'
import { SharedCall, type Demand } from '../../keycloak/scheduler/single-flight.js'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import { copyString } from '../../lib/copy-string.js'
import { throwIfRefusal } from '../../refusal.js'
import { isRefreshDue, type Session } from './session.js'

const MAX_CACHED_REFRESHES = 5000
/** How long the old cookie is still accepted after the browser has first sent the new cookie. */
const GRACE_SECONDS = 60

interface RefreshEntry {
  readonly call: SharedCall<Session>
  isInFlight: boolean
  /** Until this time (epoch milliseconds), the old session resolves to the refreshed session. */
  validUntilMs: number
}

/**
 * The end of the access token's signature identifies a session. A client cannot forge a collision,
 * because only the plugin can seal a token into a cookie.
 */
const cacheKeyOf = ({ accessToken }: Session): string => copyString(accessToken.slice(-44))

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
   * Records that the browser has sent this session, which starts the grace period of the session
   * that it replaced.
   */
  markReceived(session: Session): void {
    const entry = this.#byNewToken.get(cacheKeyOf(session))
    if (entry) entry.validUntilMs = Math.min(entry.validUntilMs, Date.now() + GRACE_SECONDS * 1000)
  }

  /**
   * Follows earlier refreshes to the newest version of the session, and calls Keycloak only if
   * there was none or that version is due too. This way a late response never overwrites a newer
   * cookie with an older one.
   */
  async refresh(
    session: Session,
    waitBudget: WaitBudget,
    maxSeconds: number | undefined,
  ): Promise<Session> {
    const join = async ({ call }: RefreshEntry): Promise<Session> =>
      throwIfRefusal(await call.join(waitBudget, maxSeconds))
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
    const key = cacheKeyOf(session)
    const call = new SharedCall((demand) =>
      this.#requestTokens(session, demand).finally(() => (entry.isInFlight = false)),
    )
    const entry: RefreshEntry = { call, isInFlight: true, validUntilMs: Infinity }
    this.#byOldToken.set(key, entry)
    call.result.then(
      (refreshed) => this.#byNewToken.set(cacheKeyOf(refreshed), entry),
      () => this.#byOldToken.delete(key),
    )
    return entry
  }
}
