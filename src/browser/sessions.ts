import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Authenticator } from '../http/authenticator.js'
import type { Visit } from '../http/visit.js'
import { Refusal } from '../refusal.js'
import { messageOf, withTimeout } from '../values.js'
import type { Cookies, Session } from './cookies.js'
import { Declined } from './provider.js'
import { isDue, type Renewals } from './renewals.js'
import type { Site } from './site.js'

export interface SessionParts {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly renewals: Renewals
  readonly site: Site
  readonly timeoutSeconds: number
}

/** A new token cures these. */
const CURABLE: ReadonlyArray<Refusal['code']> = ['token_expired', 'key_unknown']
const ENDED: ReadonlyArray<Refusal['code']> = ['token_revoked', 'token_inactive']

export const tooLarge = (): Refusal =>
  new Refusal('token_too_large', {
    expected: "a session cookie that fits this server's header limit",
    actual: 'a larger one',
    hint: "Put fewer roles in the token, or raise Fastify's http.maxHeaderSize and the limits of any proxy.",
  })

/** Finds the caller of a request that has no Authorization header. The token in the cookie is judged as any bearer token is. */
export class Sessions {
  readonly #parts: SessionParts
  readonly #signedOut = new WeakSet<FastifyRequest>()

  constructor(parts: SessionParts) {
    this.#parts = parts
  }

  /** Whether the session was looked for, and was missing or had ended. Signing in helps only then. */
  isSignedOut(request: FastifyRequest): boolean {
    return this.#signedOut.has(request)
  }

  async identify(visit: Visit, fresh: boolean): Promise<Caller | Refusal> {
    const { authenticator, cookies, renewals, site } = this.#parts
    const text = cookies.sessionText(visit.request)
    if (text === undefined) return this.#without(visit, new Refusal('token_missing', { expected: 'a session cookie or a bearer token', actual: 'neither', hint: 'Sign in at /auth/login.' }))
    const foreign = site.refuseForeign(visit.request)
    if (foreign) return foreign
    const session = await cookies.openSession(text)
    // It is not cleared: while secrets rotate, another instance may be able to open it.
    if (!session) return this.#without(visit, new Refusal('token_malformed', { expected: 'a sealed session', actual: 'a cookie that was edited, has expired, or needs another of cookieSecrets' }))
    renewals.seen(session)

    let caller = await authenticator.bearer(session.accessToken, fresh)
    if (caller instanceof Refusal ? CURABLE.includes(caller.code) || (caller.code === 'token_inactive' && isDue(session)) : isDue(session)) {
      const renewed = await this.#renew(visit.reply, session)
      if (!(renewed instanceof Refusal)) caller = await authenticator.bearer(renewed.accessToken, fresh)
      // While Keycloak is away the cookie stays, and the old token serves for as long as it is good.
      else if (renewed.statusCode !== 503 || caller instanceof Refusal) caller = renewed
    }
    if (!(caller instanceof Refusal) || !ENDED.includes(caller.code)) return caller
    cookies.clearSession(visit.reply)
    return this.#without(visit, caller)
  }

  async #renew(reply: FastifyReply, session: Session): Promise<Session | Refusal> {
    const { renewals, cookies, timeoutSeconds } = this.#parts
    try {
      const renewed = await withTimeout(timeoutSeconds, () => renewals.renew(session))
      return (await cookies.writeSession(reply, renewed)) ? renewed : tooLarge()
    } catch (error) {
      if (error instanceof Declined) return new Refusal('token_inactive', { expected: 'a session that can be refreshed', actual: error.message, hint: 'Sign in again.' })
      return error instanceof Refusal ? error : new Refusal('issuer_unavailable', { expected: 'a refreshed token', actual: messageOf(error) })
    }
  }

  /** On an `optional` route, a visitor whose session has ended is just a visitor. */
  #without({ request, policy }: Visit, refusal: Refusal): Refusal {
    this.#signedOut.add(request)
    return policy.mode === 'optional' ? new Refusal('token_missing', refusal.reason) : refusal
  }
}
