import type { FastifyReply } from 'fastify'
import { Refusal } from '../../refusal.js'
import type { Cookies } from './cookies.js'
import { DecryptionCache } from './decryption-cache.js'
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

/** Stores the whole session, sealed, in the cookie. */
export class CookieSessionStorage implements SessionStorage {
  readonly #deps: SessionStorageDeps
  readonly #maxCookieBytes: number
  readonly #seal: Seal<Session>
  readonly #decrypted: DecryptionCache<Session>
  readonly #refreshCoordinator: RefreshCoordinator

  constructor(deps: SessionStorageDeps, maxCookieBytes: number) {
    this.#deps = deps
    this.#maxCookieBytes = maxCookieBytes
    this.#seal = createSeal(
      deps.secrets,
      ['session', ...deps.issuerAndClientId],
      binarySessionFormat,
    )
    this.#decrypted = new DecryptionCache((sealed) => this.#decrypt(sealed), deps.cacheSize)
    this.#refreshCoordinator = new RefreshCoordinator(deps.refresher)
  }

  cached(cookieValue: string): Session | undefined {
    return this.#decrypted.get(cookieValue)
  }

  open(cookieValue: string): Promise<Session | undefined> {
    return this.#decrypted.open(cookieValue)
  }

  /** With a cookie over its header limit, the server would reject every request of the browser. */
  async create(session: Session, reply: FastifyReply): Promise<void> {
    const idToken = session.refreshToken === undefined ? session.idToken : undefined
    const cookieValue = await this.#seal.seal({ ...session, idToken })
    if (cookieValue.length > this.#maxCookieBytes) throw tooLargeRefusal()
    this.#deps.cookies.writeSession(reply, cookieValue, session.expiresAt)
  }

  refresh(_cookieValue: string, session: Session, signal: AbortSignal): Promise<Session> {
    return this.#refreshCoordinator.refresh(session, signal)
  }

  refreshEarly(_cookieValue: string, session: Session): Promise<Session | undefined> {
    return this.#refreshCoordinator.refreshEarly(session)
  }

  newest(_cookieValue: string, session: Session): Promise<Session> {
    return this.#refreshCoordinator.newest(session)
  }

  updateCookie(session: Session, reply: FastifyReply): Promise<void> {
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
