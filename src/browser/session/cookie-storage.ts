import type { FastifyReply } from 'fastify'
import type { WaitBudget } from '../../keycloak/scheduler/wait-budget.js'
import type { MaybePromise } from '../../lib/maybe-promise.js'
import { Refusal } from '../../refusal.js'
import type { Cookies } from './cookies.js'
import { withDecryptionCache } from './decryption-cache.js'
import { binarySessionFormat } from './binary-format.js'
import { RefreshCoordinator } from './refresh-coordinator.js'
import type { Refresher } from './refresher.js'
import { createSeal, type Seal } from './seal.js'
import type { SessionStorage, Session } from './session.js'

export interface SessionStorageDeps {
  readonly cookies: Cookies
  /** The `cookieSecrets` option. */
  readonly secrets: readonly string[]
  /** Encryption keys are also derived from these, so apps cannot read each other's sessions. */
  readonly issuerAndClientId: readonly string[]
  readonly refresher: Refresher
  /** The maximum number of decrypted sessions to cache. */
  readonly cacheSize: number
}

const tooLargeRefusal = (): Refusal =>
  new Refusal('token_too_large', {
    expected: "a session cookie that fits this server's header limit",
    actual: 'a larger cookie',
    hint: "Put fewer roles in the token, or store sessions in Redis with the store option. Alternatively, raise Fastify's http.maxHeaderSize option and the header limits of any proxy.",
  })

/** Stores the whole session, sealed (encrypted), in the cookie. */
export class CookieSessionStorage implements SessionStorage {
  readonly #deps: SessionStorageDeps
  readonly #maxCookieBytes: number
  readonly #seal: Seal<Session>
  readonly #decryptCached: (cookieValue: string) => MaybePromise<Session | undefined>
  readonly #refreshCoordinator: RefreshCoordinator

  constructor(deps: SessionStorageDeps, maxCookieBytes: number) {
    this.#deps = deps
    this.#maxCookieBytes = maxCookieBytes
    this.#seal = createSeal(
      deps.secrets,
      ['session', ...deps.issuerAndClientId],
      binarySessionFormat,
    )
    this.#decryptCached = withDecryptionCache((sealed) => this.#decrypt(sealed), deps.cacheSize)
    this.#refreshCoordinator = new RefreshCoordinator(deps.refresher)
  }

  open(cookieValue: string): MaybePromise<Session | undefined> {
    return this.#decryptCached(cookieValue)
  }

  /**
   * Writes the session to the cookie, or returns a refusal if the cookie would exceed the server's
   * header limit. The server would reject every request with such a cookie, locking the browser
   * out.
   */
  async create(session: Session, reply: FastifyReply): Promise<Refusal | undefined> {
    const idToken = session.refreshToken === undefined ? session.idToken : undefined
    const cookieValue = await this.#seal.seal({ ...session, idToken })
    if (cookieValue.length > this.#maxCookieBytes) return tooLargeRefusal()
    this.#deps.cookies.writeSession(reply, cookieValue, session.expiresAt)
    return undefined
  }

  refresh(_cookieValue: string, session: Session, waitBudget: WaitBudget): Promise<Session> {
    return this.#refreshCoordinator.refresh(session, waitBudget)
  }

  refreshEarly(_cookieValue: string, session: Session): Promise<Session | undefined> {
    return this.#refreshCoordinator.refreshEarly(session)
  }

  newest(_cookieValue: string, session: Session): Promise<Session> {
    return this.#refreshCoordinator.newest(session)
  }

  updateCookie(session: Session, reply: FastifyReply): Promise<Refusal | undefined> {
    return this.create(session, reply)
  }

  async remove(): Promise<void> {
    // Nothing is stored on the server, and the cookie is cleared separately.
  }

  async removedIdToken(): Promise<undefined> {
    // The cookie still opens, and a refresh supplies the ID token again.
  }

  async #decrypt(cookieValue: string): Promise<Session | undefined> {
    const session = await this.#seal.read(cookieValue)
    if (session) this.#refreshCoordinator.markReceived(session)
    return session
  }
}
