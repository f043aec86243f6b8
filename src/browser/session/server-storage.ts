import { hash, randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { FastifyReply } from 'fastify'
import type { KeyValueStore } from '../../http/session-store.js'
import { SingleFlight, type Demand } from '../../keycloak/scheduler/shared-call.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import { messageOf } from '../../lib/show.js'
import { Refusal, throwIfRefusal } from '../../refusal.js'
import type { SessionStorageDeps } from './cookie-storage.js'
import { withDecryptionCache } from './decryption-cache.js'
import { SessionSupersededError } from './refresh-coordinator.js'
import { createSeal, hasExpired, type Seal } from './seal.js'
import {
  MAX_SESSION_SECONDS,
  type SessionStorage,
  type RefreshWait,
  type Session,
} from './session.js'

const ID = /^id1\.[\w-]{43}$/
/** How soon another instance takes over from one that died during a refresh. */
const LOCK_MS = 3000
const POLL_MS = 50
/** Keycloak has used up the old refresh token, so the new one must reach the store even if that is away for a while. */
const SAVE_TRIES = 3000
const SAVE_PAUSE_MS = 100

/** With its key inside, so that whoever can write to the store cannot move a session to an id of their own. */
interface Stored extends Session {
  readonly key: string
}

const digest = (text: string): string => hash('sha256', text, 'base64url')

/** The store's keys do not give away the cookies. A cookie that holds a session has an id that every instance can work out. */
const idOf = (text: string): string => (ID.test(text) ? text : `id1.${digest(text)}`)
const keyOf = (text: string): string => `session:${digest(idOf(text))}`

const lifeMsOf = ({ expiresAt }: Session): number =>
  Math.max(Math.ceil(expiresAt * 1000 - Date.now()), 1)

async function orUnavailable<T>(work: Promise<T>): Promise<T> {
  try {
    return await work
  } catch (error) {
    const hint = 'Check that Redis runs, takes writes, and that this server reaches it.'
    throw new Refusal('store_unavailable', {
      expected: 'the session store',
      actual: messageOf(error),
      hint,
    })
  }
}

/** The cookie is a random id, and a store holds the sealed session. */
export class ServerSessionStorage implements SessionStorage {
  readonly #deps: SessionStorageDeps
  readonly #values: KeyValueStore
  /** Opens the cookies from before there was a store. */
  readonly #former: SessionStorage
  readonly #seal: Seal<Stored>
  readonly #read: (text: string) => MaybePromise<Stored | undefined>
  /** This instance's refreshes, by lock. One gives nothing if another instance has the lock. */
  readonly #refreshes = new SingleFlight<Session | undefined>()

  constructor(deps: SessionStorageDeps, values: KeyValueStore, former: SessionStorage) {
    this.#deps = deps
    this.#values = values
    this.#former = former
    this.#seal = createSeal(deps.secrets, ['stored session', ...deps.owner])
    this.#read = withDecryptionCache(this.#seal.read, deps.cacheSize)
  }

  async open(text: string, reply: FastifyReply): Promise<Session | undefined> {
    if (!ID.test(text)) {
      const session = await this.#former.open(text, reply)
      if (!session || hasExpired(session)) return session
      await this.#moveIn(text, session)
      this.#writeCookie(reply, idOf(text))
    }
    return this.#load(keyOf(text))
  }

  async create(session: Session, reply: FastifyReply): Promise<undefined> {
    const id = `id1.${randomBytes(32).toString('base64url')}`
    await this.#save(keyOf(id), session, 'absent')
    this.#writeCookie(reply, id)
    const before = this.#deps.cookies.sessionText(reply.request)
    if (before !== undefined) this.remove(before).catch(() => undefined)
  }

  async renew(
    text: string,
    session: Session,
    _reply: FastifyReply,
    { waiter, isNeeded }: RefreshWait,
  ): Promise<Session> {
    // Each token has a lock of its own, so none needs releasing after a success, and nobody can release the next one's.
    const lock = `refresh:${digest(session.accessToken)}`
    const start = this.#refreshOnce.bind(this, keyOf(text), lock, session)
    for (;;) {
      const renewed = throwIfRefusal(
        await this.#refreshes
          .callFor(lock, start)
          .join(waiter, isNeeded ? undefined : this.#deps.timeoutSeconds),
      )
      if (renewed || !isNeeded) return renewed ?? session
      throwIfRefusal(await waiter.wait(sleep(POLL_MS)))
    }
  }

  async remove(text: string): Promise<void> {
    await orUnavailable(this.#values.delete(keyOf(text)))
  }

  /** Only once, or a copy of the old cookie would bring the session back after a sign-out. */
  async #moveIn(text: string, session: Session): Promise<void> {
    const moved = `moved:${digest(idOf(text))}`
    if ((await orUnavailable(this.#values.get(moved))) !== undefined) return
    await this.#save(keyOf(text), session, 'absent')
    await orUnavailable(this.#values.set(moved, '1', lifeMsOf(session), 'absent'))
  }

  async #refreshOnce(
    key: string,
    lock: string,
    session: Session,
    demand: Demand,
  ): Promise<Session | undefined> {
    const isOurs = await orUnavailable(this.#values.set(lock, '1', LOCK_MS, 'absent'))
    const current = await this.#load(key)
    if (!current) throw new SessionSupersededError('a session that is no longer in the store')
    if (current.accessToken !== session.accessToken) return current
    if (!isOurs) return undefined
    const holding = setInterval(
      () => void this.#values.set(lock, '1', LOCK_MS, 'present').catch(() => undefined),
      LOCK_MS / 6,
    ).unref()
    try {
      const renewed = await this.#deps.refresh(session, demand)
      if (await this.#saveRenewed(key, renewed)) return renewed
      throw new SessionSupersededError('a session that was signed out during its refresh')
    } catch (error) {
      this.#values.delete(lock).catch(() => undefined)
      throw error
    } finally {
      clearInterval(holding)
    }
  }

  async #saveRenewed(key: string, session: Session): Promise<boolean> {
    for (let tries = 1; ; tries++) {
      try {
        return await this.#save(key, session, 'present')
      } catch (error) {
        if (tries === SAVE_TRIES) throw error
        await sleep(SAVE_PAUSE_MS, undefined, { ref: false })
      }
    }
  }

  async #save(key: string, session: Session, when: 'absent' | 'present'): Promise<boolean> {
    return orUnavailable(
      this.#values.set(key, await this.#seal.seal({ ...session, key }), lifeMsOf(session), when),
    )
  }

  async #load(key: string): Promise<Session | undefined> {
    const text = await orUnavailable(this.#values.get(key))
    const stored = text === undefined ? undefined : await this.#read(text)
    return stored?.key === key ? stored : undefined
  }

  /** The store says when a session ends, so a refresh changes no cookie. */
  #writeCookie(reply: FastifyReply, id: string): void {
    this.#deps.cookies.writeSession(reply, id, Date.now() / 1000 + MAX_SESSION_SECONDS)
  }
}
