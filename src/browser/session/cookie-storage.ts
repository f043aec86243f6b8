import type { FastifyReply } from 'fastify'
import type { Demand } from '../../keycloak/scheduler/shared-call.js'
import type { Eventually } from '../../lib/maybe-promise.js'
import { Refusal } from '../../refusal.js'
import type { Cookies } from './cookies.js'
import { remembering } from './decryption-cache.js'
import { sessionPacking } from './binary-format.js'
import { Renewals } from './refresh-coordinator.js'
import { createSeal, type Seal } from './seal.js'
import type { Keeper, RefreshWait, Session } from './session.js'

export interface KeeperParts {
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
export class CookieKeeper implements Keeper {
  readonly #parts: KeeperParts
  readonly #maxBytes: number
  readonly #seal: Seal<Session>
  readonly #read: (text: string) => Eventually<Session | undefined>
  readonly #renewals: Renewals

  constructor(parts: KeeperParts, maxBytes: number) {
    this.#parts = parts
    this.#maxBytes = maxBytes
    this.#seal = createSeal(parts.secrets, ['session', ...parts.owner], sessionPacking)
    this.#read = remembering((text) => this.#decrypt(text), parts.cacheSize)
    this.#renewals = new Renewals(parts.refresh)
  }

  open(text: string): Eventually<Session | undefined> {
    return this.#read(text)
  }

  /** Nothing is written if the server would refuse requests that carry it: the browser would be locked out. */
  async create(session: Session, reply: FastifyReply): Promise<Refusal | undefined> {
    const text = await this.#seal.seal(session)
    if (text.length > this.#maxBytes) return tooLarge()
    this.#parts.cookies.writeSession(reply, text, session.expiresAt)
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
      isNeeded ? undefined : this.#parts.timeoutSeconds,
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
