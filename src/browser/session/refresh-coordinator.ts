import { LRUCache } from 'lru-cache'
import { SharedCall, type Demand } from '../../keycloak/scheduler/shared-call.js'
import type { Waiter } from '../../keycloak/scheduler/waiter.js'
import { copyString } from '../../lib/copy.js'
import { throwIfRefusal } from '../../refusal.js'
import { isDue, type Session } from './session.js'

const MAX_REMEMBERED = 5000
/** How long the old cookie still leads to the new one, once the browser has shown that it has the new one. */
const GRACE_SECONDS = 60

interface Renewal {
  readonly call: SharedCall<Session>
  underWay: boolean
  untilMs: number
}

/** The end of the signature. Only we can seal a token into a cookie. */
const keyOf = ({ accessToken }: Session): string => copyString(accessToken.slice(-44))

/** The session has moved on, and its old refresh token must not be used again. */
export class SessionSupersededError extends Error {}

/**
 * Uses each refresh token once. Where the realm rotates them, a second use ends the session, and an old cookie comes
 * again often: with parallel requests, with late ones, and when the answer that carried the new one was lost or was
 * a WebSocket's.
 */
export class RefreshCoordinator {
  readonly #refresh: (session: Session, demand: Demand) => Promise<Session>
  readonly #byOld = new LRUCache<string, Renewal>({ max: MAX_REMEMBERED })
  readonly #byNew = new LRUCache<string, Renewal>({ max: MAX_REMEMBERED })

  constructor(refresh: (session: Session, demand: Demand) => Promise<Session>) {
    this.#refresh = refresh
  }

  /** Tells that a browser has presented this session. */
  seen(session: Session): void {
    const renewal = this.#byNew.get(keyOf(session))
    if (renewal) renewal.untilMs = Math.min(renewal.untilMs, Date.now() + GRACE_SECONDS * 1000)
  }

  /** The newest successor of the session, so that a late answer never puts an older cookie over a newer one. */
  async renew(session: Session, waiter: Waiter, maxSeconds: number | undefined): Promise<Session> {
    const join = async ({ call }: Renewal): Promise<Session> =>
      throwIfRefusal(await call.join(waiter, maxSeconds))
    let current = session
    const passed = new Set<Renewal>()
    for (;;) {
      const known = this.#byOld.get(keyOf(current))
      if (!known || passed.has(known)) break
      if (Date.now() >= known.untilMs)
        throw new SessionSupersededError('a cookie that was replaced some time ago')
      passed.add(known)
      if (known.underWay) return join(known)
      current = await known.call.result
    }
    return current === session || isDue(current) ? join(this.#start(current)) : current
  }

  #start(session: Session): Renewal {
    const key = keyOf(session)
    const call = new SharedCall((demand) =>
      this.#refresh(session, demand).finally(() => (renewal.underWay = false)),
    )
    const renewal: Renewal = { call, underWay: true, untilMs: Infinity }
    this.#byOld.set(key, renewal)
    call.result.then(
      (next) => this.#byNew.set(keyOf(next), renewal),
      () => this.#byOld.delete(key),
    )
    return renewal
  }
}
