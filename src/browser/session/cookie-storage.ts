import type { FastifyReply } from 'fastify'
import type { Demand } from '../../keycloak/scheduler/single-flight.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import { Refusal } from '../../refusal.js'
import type { Cookies } from './cookies.js'
import { withDecryptionCache } from './decryption-cache.js'
import { binarySessionFormat } from './binary-format.js'
import { RefreshCoordinator } from './refresh-coordinator.js'
import { createSeal, type Seal } from './seal.js'
import type { SessionStorage, RefreshWait, Session } from './session.js'

export interface SessionStorageDeps {
  readonly cookies: Cookies
  readonly secrets: readonly string[]
  /**
   * The issuer and the client id. Encryption keys are derived from them, so apps cannot read each
   * other's sessions.
   */
  readonly owner: readonly string[]
  /** Calls Keycloak to exchange the session's refresh token for new tokens. */
  readonly refresh: (session: Session, demand: Demand) => Promise<Session>
  readonly cacheSize: number
  readonly timeoutSeconds: number
}

const tooLargeRefusal = (): Refusal =>
  new Refusal('token_too_large', {
    expected: "a session cookie that fits this server's header limit",
    actual: 'a larger cookie',
    hint: "Put fewer roles in the token, keep sessions in Redis (the store option), or raise Fastify's http.maxHeaderSize and the limits of any proxy.",
  })

/** Stores the whole session, sealed (encrypted), in the cookie. */
export class CookieSessionStorage implements SessionStorage {
  readonly #deps: SessionStorageDeps
  readonly #maxBytes: number
  readonly #seal: Seal<Session>
  readonly #decryptCached: (cookieValue: string) => MaybePromise<Session | undefined>
  readonly #refreshCoordinator: RefreshCoordinator

  constructor(deps: SessionStorageDeps, maxBytes: number) {
    this.#deps = deps
    this.#maxBytes = maxBytes
    this.#seal = createSeal(deps.secrets, ['session', ...deps.owner], binarySessionFormat)
    this.#decryptCached = withDecryptionCache((sealed) => this.#decrypt(sealed), deps.cacheSize)
    this.#refreshCoordinator = new RefreshCoordinator(deps.refresh)
  }

  open(cookieValue: string): MaybePromise<Session | undefined> {
    return this.#decryptCached(cookieValue)
  }

  /**
   * Refuses a session whose cookie would exceed the server's header limit. The server would reject
   * every request with that cookie, which would lock the browser out.
   */
  async create(session: Session, reply: FastifyReply): Promise<Refusal | undefined> {
    const cookieValue = await this.#seal.seal(session)
    if (cookieValue.length > this.#maxBytes) return tooLargeRefusal()
    this.#deps.cookies.writeSession(reply, cookieValue, session.expiresAt)
    return undefined
  }

  async refresh(
    _cookieValue: string,
    session: Session,
    reply: FastifyReply,
    { waitBudget, isRequired }: RefreshWait,
  ): Promise<Session> {
    const refreshed = await this.#refreshCoordinator.refresh(
      session,
      waitBudget,
      isRequired ? undefined : this.#deps.timeoutSeconds,
    )
    const refusal = await this.create(refreshed, reply)
    if (refusal) throw refusal
    return refreshed
  }

  async remove(): Promise<void> {
    // Nothing is stored on the server, and the cookie is cleared separately.
  }

  async #decrypt(cookieValue: string): Promise<Session | undefined> {
    const session = await this.#seal.read(cookieValue)
    if (session) this.#refreshCoordinator.markReceived(session)
    return session
  }
}
