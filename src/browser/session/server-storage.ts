import { hash, randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { ConstantBackoff, handleAll, retry } from 'cockatiel'
import type { FastifyReply } from 'fastify'
import type { KeyValueStore } from '../../http/session-store.js'
import {
  SingleFlight,
  type Demand,
  type SharedCall,
} from '../../keycloak/scheduler/single-flight.js'
import { abortable } from '../../keycloak/scheduler/deadline.js'
import { isNonEmptyString } from '../../lib/json.js'
import { messageOf } from '../../lib/show.js'
import { Refusal } from '../../refusal.js'
import type { BackgroundWork } from '../background-work.js'
import { GrantRejectedError } from '../login/grant-errors.js'
import type { SessionStorageDeps } from './cookie-storage.js'
import { DecryptionCache } from './decryption-cache.js'
import { SessionSupersededError } from './refresh-coordinator.js'
import { createSeal, hasExpired, type Seal } from './seal.js'
import {
  claimsOf,
  LOGOUT_REPEAT_SECONDS,
  MAX_SESSION_SECONDS,
  type SessionStorage,
  type Session,
} from './session.js'

/** `id1.` and 32 bytes in base64url. Any other cookie value is read as a whole session. */
const SESSION_ID = /^id1\.[\w-]{43}$/
/**
 * A lock in the store lets only one instance of the app refresh a session. If that instance dies
 * during the refresh, another instance takes over after this time.
 */
const LOCK_TTL_MS = 3000
const LOCK_EXTEND_INTERVAL_MS = LOCK_TTL_MS / 6
const LOCK_POLL_MS = 50
/** How often a sign-out polls for the end of a refresh. */
const MAX_BRIEF_POLLS = 20
/**
 * After a refresh the old refresh token is spent, so the new token must reach the store even if the
 * store is unavailable for a while.
 */
const MAX_SAVE_RETRIES = 3000
const SAVE_RETRY_DELAY_MS = 100
/** The value of an entry that matters only by its presence, such as a lock. */
const FLAG_VALUE = '1'

/**
 * `key` is the session's key in the store. It is sealed together with the session, so that an
 * attacker who can write to the store cannot copy a session to an id of their own.
 */
interface StoredSession extends Session {
  readonly key: string
}

const digest = (input: string): string => hash('sha256', input, 'base64url')

/**
 * Returns the session id for a cookie. A cookie from before the `store` option was set holds a
 * whole session. The id is then derived from the cookie's value, so that every instance migrates
 * the session to the same id.
 */
const sessionIdOf = (cookieValue: string): string =>
  SESSION_ID.test(cookieValue) ? cookieValue : `id1.${digest(cookieValue)}`
/** The id is hashed, so that reading the store's keys does not reveal any cookie. */
const storeKeyOf = (cookieValue: string): string => `session:${digest(sessionIdOf(cookieValue))}`
const signedOutKeyOf = (cookieValue: string): string =>
  `signed-out:${digest(sessionIdOf(cookieValue))}`
/**
 * Each access token has its own lock. So a lock need not be released after a successful refresh,
 * and no instance can release the lock of the next refresh by mistake.
 */
const lockKeyOf = ({ accessToken }: Session): string => `refresh:${digest(accessToken)}`

const ttlMsOf = ({ expiresAt }: Session): number =>
  Math.max(Math.ceil(expiresAt * 1000 - Date.now()), 1)

/** Turns a failure of the store into a 503 refusal. */
async function orStoreUnavailable<T>(operation: Promise<T>): Promise<T> {
  try {
    return await operation
  } catch (error) {
    const hint = 'Check that Redis is running, accepts writes, and is reachable from this server.'
    throw new Refusal('store_unavailable', {
      expected: 'the session store',
      actual: messageOf(error),
      hint,
    })
  }
}

/** Stores the sealed session in a shared store such as Redis. The cookie holds only a random id. */
export class ServerSessionStorage implements SessionStorage {
  readonly #deps: SessionStorageDeps
  readonly #store: KeyValueStore
  /** Reads cookies that were issued before the store was configured. */
  readonly #cookieStorage: SessionStorage
  readonly #background: BackgroundWork
  readonly #seal: Seal<StoredSession>
  readonly #decrypted: DecryptionCache<StoredSession>
  /**
   * This instance's in-flight refreshes, by lock key. A refresh resolves to `undefined` if another
   * instance holds the lock.
   */
  readonly #refreshes = new SingleFlight<Session | undefined>()

  constructor(
    deps: SessionStorageDeps,
    store: KeyValueStore,
    cookieStorage: SessionStorage,
    background: BackgroundWork,
  ) {
    this.#deps = deps
    this.#store = store
    this.#cookieStorage = cookieStorage
    this.#background = background
    this.#seal = createSeal(deps.secrets, ['stored session', ...deps.issuerAndClientId])
    this.#decrypted = new DecryptionCache(this.#seal.read, deps.cacheSize)
  }

  async open(cookieValue: string, reply: FastifyReply): Promise<Session | undefined> {
    if (!SESSION_ID.test(cookieValue)) {
      const session = await this.#cookieStorage.open(cookieValue, reply)
      if (!session || hasExpired(session)) return session
      if (!(await this.#migrateToStore(cookieValue, session))) return undefined
      this.#writeCookie(reply, sessionIdOf(cookieValue))
    }
    return this.#load(storeKeyOf(cookieValue))
  }

  async create(session: Session, reply: FastifyReply): Promise<undefined> {
    const id = `id1.${randomBytes(32).toString('base64url')}`
    await this.#save(storeKeyOf(id), session, 'absent')
    this.#writeCookie(reply, id)
    const previousCookie = this.#deps.cookies.sessionValue(reply.request)
    if (previousCookie !== undefined) this.remove(previousCookie).catch(() => undefined)
  }

  async refresh(cookieValue: string, session: Session, signal: AbortSignal): Promise<Session> {
    for (;;) {
      const refreshed = await this.#sharedRefresh(cookieValue, session).join(signal)
      if (refreshed) return refreshed
      // Another instance holds the lock.
      await abortable(sleep(LOCK_POLL_MS), signal)
    }
  }

  /** The request does not wait at all, because the next request finds the result in the store. */
  async refreshEarly(cookieValue: string, session: Session): Promise<undefined> {
    if (this.#background.closing.aborted) return
    // After an outage, the next request tries again.
    this.#sharedRefresh(cookieValue, session).result.catch(() => undefined)
  }

  async newest(cookieValue: string, session: Session): Promise<Session> {
    try {
      for (let polls = 0; polls < MAX_BRIEF_POLLS; polls++) {
        const isLocked = (await this.#store.get(lockKeyOf(session))) !== undefined
        const current = (await this.#load(storeKeyOf(cookieValue))) ?? session
        if (!isLocked || current.accessToken !== session.accessToken) return current
        await sleep(LOCK_POLL_MS)
      }
    } catch {
      // The store is unavailable, so this is the newest version that is known.
    }
    return session
  }

  async updateCookie(): Promise<void> {
    // A refresh does not change the session's id.
  }

  async remove(cookieValue: string, idToken?: string): Promise<void> {
    if (idToken !== undefined) {
      const expiresAt = Date.now() / 1000 + LOGOUT_REPEAT_SECONDS
      const remains = { accessToken: '', refreshToken: undefined, renewAt: 0, expiresAt, idToken }
      // A store that is full can still delete the session.
      await this.#save(signedOutKeyOf(cookieValue), remains, 'absent').catch(() => undefined)
    }
    await orStoreUnavailable(this.#store.delete(storeKeyOf(cookieValue)))
  }

  async removedIdToken(cookieValue: string): Promise<string | undefined> {
    return (await this.#load(signedOutKeyOf(cookieValue)))?.idToken
  }

  /**
   * Moves a session from its cookie into the store, and returns whether the cookie may use it. This
   * must happen only once, or a copy of the old cookie could restore the session after a sign-out.
   */
  async #migrateToStore(cookieValue: string, session: Session): Promise<boolean> {
    const idHash = digest(sessionIdOf(cookieValue))
    const movedKey = `moved:${idHash}`
    if ((await orStoreUnavailable(this.#store.get(movedKey))) !== undefined) return true
    // Each refresh has left another cookie of the same Keycloak session. Only the first to arrive
    // moves, so that a sign-out ends them all.
    const { sid } = claimsOf(session)
    if (isNonEmptyString(sid)) {
      const sidKey = `moved-sid:${digest(JSON.stringify([...this.#deps.issuerAndClientId, sid]))}`
      await orStoreUnavailable(this.#store.set(sidKey, idHash, ttlMsOf(session), 'absent'))
      if ((await orStoreUnavailable(this.#store.get(sidKey))) !== idHash) return false
    }
    await this.#save(storeKeyOf(cookieValue), session, 'absent')
    await orStoreUnavailable(this.#store.set(movedKey, FLAG_VALUE, ttlMsOf(session), 'absent'))
    return true
  }

  #sharedRefresh(cookieValue: string, session: Session): SharedCall<Session | undefined> {
    const lockKey = lockKeyOf(session)
    return this.#refreshes.getOrStart(lockKey, (demand) =>
      this.#background.track(
        this.#refreshWithLock(storeKeyOf(cookieValue), lockKey, session, demand),
      ),
    )
  }

  /** Returns the refreshed session, or `undefined` if another instance holds the lock. */
  async #refreshWithLock(
    storeKey: string,
    lockKey: string,
    session: Session,
    demand: Demand,
  ): Promise<Session | undefined> {
    const hasLock = await orStoreUnavailable(
      this.#store.set(lockKey, FLAG_VALUE, LOCK_TTL_MS, 'absent'),
    )
    const current = await this.#load(storeKey)
    if (!current) throw new SessionSupersededError('a session that is no longer in the store')
    // A different token means that the session has already been refreshed.
    if (current.accessToken !== session.accessToken) return current
    if (!hasLock) return undefined
    const lockExtender = setInterval(
      () =>
        void this.#store.set(lockKey, FLAG_VALUE, LOCK_TTL_MS, 'present').catch(() => undefined),
      LOCK_EXTEND_INTERVAL_MS,
    ).unref()
    try {
      const refreshed = await this.#deps.refresher.refresh(session, demand)
      if (await this.#saveRefreshed(storeKey, refreshed)) return refreshed
      throw new SessionSupersededError('a session that was signed out during its refresh')
    } catch (error) {
      // The session is removed here, because no request may be waiting to hear of the refusal.
      if (error instanceof GrantRejectedError) {
        await this.#store.delete(storeKey).catch(() => undefined)
      }
      this.#store.delete(lockKey).catch(() => undefined)
      throw error
    } finally {
      clearInterval(lockExtender)
    }
  }

  /** Saves the session, with retries. Returns false if the session is no longer in the store. */
  #saveRefreshed(storeKey: string, session: Session): Promise<boolean> {
    return retry(handleAll, {
      maxAttempts: MAX_SAVE_RETRIES,
      backoff: new ConstantBackoff(SAVE_RETRY_DELAY_MS),
    })
      .dangerouslyUnref()
      .execute(() => this.#save(storeKey, session, 'present'))
  }

  /** Returns whether the session was written, which depends on the `onlyIf` condition. */
  async #save(storeKey: string, session: Session, onlyIf: 'absent' | 'present'): Promise<boolean> {
    return orStoreUnavailable(
      this.#store.set(
        storeKey,
        await this.#seal.seal({ ...session, key: storeKey }),
        ttlMsOf(session),
        onlyIf,
      ),
    )
  }

  async #load(storeKey: string): Promise<Session | undefined> {
    const sealed = await orStoreUnavailable(this.#store.get(storeKey))
    const stored = sealed === undefined ? undefined : await this.#decrypted.open(sealed)
    return stored?.key === storeKey ? stored : undefined
  }

  /**
   * Writes the session id to a cookie with the maximum lifetime. The store's TTL ends the session,
   * so a refresh does not need to rewrite the cookie.
   */
  #writeCookie(reply: FastifyReply, id: string): void {
    this.#deps.cookies.writeSession(reply, id, Date.now() / 1000 + MAX_SESSION_SECONDS)
  }
}
