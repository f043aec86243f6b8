import type { FastifyReply } from 'fastify'
import type { Demand } from '../../keycloak/scheduler/shared-call.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import { Refusal } from '../../refusal.js'
import type { Cookies } from './cookies.js'
import { withDecryptionCache } from './decryption-cache.js'
import { sessionPacking } from './binary-format.js'
import { RefreshCoordinator } from './refresh-coordinator.js'
import { createSeal, type Seal } from './seal.js'
import type { SessionStorage, RefreshWait, Session } from './session.js'

export interface SessionStorageDeps {
  readonly cookies: Cookies
  readonly secrets: readonly string[]
  /** The issuer and the client. */
  readonly owner: readonly string[]
  readonly refresh: (session: Session, demand: Demand) => Promise<Session>
  readonly cacheSize: number
  readonly timeoutSeconds: number
}

const tooLarge = (): Refusal =>
  new Refusal('token_too_large', {
    expected: "a session cookie that fits this server's header limit",
    actual: 'a larger one',
    hint: "Put fewer roles in the token, keep sessions in Redis (the store option), or raise Fastify's http.maxHeaderSize and the limits of any proxy.",
  })

/** The cookie holds the sealed session. */
export class CookieSessionStorage implements SessionStorage {
  readonly #deps: SessionStorageDeps
  readonly #maxBytes: number
  readonly #seal: Seal<Session>
  readonly #read: (text: string) => MaybePromise<Session | undefined>
  readonly #renewals: RefreshCoordinator

  constructor(deps: SessionStorageDeps, maxBytes: number) {
    this.#deps = deps
    this.#maxBytes = maxBytes
    this.#seal = createSeal(deps.secrets, ['session', ...deps.owner], sessionPacking)
    this.#read = withDecryptionCache((text) => this.#decrypt(text), deps.cacheSize)
    this.#renewals = new RefreshCoordinator(deps.refresh)
  }

  open(text: string): MaybePromise<Session | undefined> {
    return this.#read(text)
  }

  /** Nothing is written if the server would refuse requests that carry it: the browser would be locked out. */
  async create(session: Session, reply: FastifyReply): Promise<Refusal | undefined> {
    const text = await this.#seal.seal(session)
    if (text.length > this.#maxBytes) return tooLarge()
    this.#deps.cookies.writeSession(reply, text, session.expiresAt)
    return undefined
  }

  async renew(
    _text: string,
    session: Session,
    reply: FastifyReply,
    { waiter, isNeeded }: RefreshWait,
  ): Promise<Session> {
    const renewed = await this.#renewals.renew(
      session,
      waiter,
      isNeeded ? undefined : this.#deps.timeoutSeconds,
    )
    const refusal = await this.create(renewed, reply)
    if (refusal) throw refusal
    return renewed
  }

  async remove(): Promise<void> {
    // There is only the cookie.
  }

  async #decrypt(text: string): Promise<Session | undefined> {
    const session = await this.#seal.read(text)
    if (session) this.#renewals.seen(session)
    return session
  }
}
