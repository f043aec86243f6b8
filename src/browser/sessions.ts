import type { FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Authenticator, SessionSource } from '../http/authenticator.js'
import type { RequestState } from '../http/request-state.js'
import { messageOf } from '../lib/show.js'
import { withTimeout } from '../lib/time-limit.js'
import { Refusal } from '../refusal.js'
import type { AppUrls } from './app-urls.js'
import type { Cookies, Session } from './cookies.js'
import type { Logouts } from './logouts.js'
import { Declined } from './provider.js'
import { isDue, Superseded, type Renewals } from './renewals.js'

export interface SessionParts {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly renewals: Renewals
  readonly logouts: Logouts
  readonly urls: AppUrls
  readonly timeoutSeconds: number
}

/** A new token may cure these. If none is to be had, the session has ended. */
const CURABLE: ReadonlyArray<Refusal['code']> = ['token_expired', 'key_unknown', 'token_inactive']

export const tooLarge = (): Refusal =>
  new Refusal('token_too_large', {
    expected: "a session cookie that fits this server's header limit",
    actual: 'a larger one',
    hint: "Put fewer roles in the token, or raise Fastify's http.maxHeaderSize and the limits of any proxy.",
  })

/** Finds the caller of a request that has no Authorization header. The token in the cookie is judged as any bearer token is. */
export class Sessions implements SessionSource {
  readonly #parts: SessionParts
  readonly #signedOut = new WeakSet<FastifyRequest>()

  constructor(parts: SessionParts) {
    this.#parts = parts
  }

  /** Whether the session was looked for, and was missing or had ended. Signing in helps only then. */
  isSignedOut(request: FastifyRequest): boolean {
    return this.#signedOut.has(request)
  }

  async authenticate(state: RequestState, introspect: boolean): Promise<Caller | Refusal> {
    const { authenticator, cookies, renewals, logouts, urls, timeoutSeconds } = this.#parts
    const text = cookies.sessionText(state.request)
    if (text === undefined)
      return this.#without(
        state,
        new Refusal('token_missing', {
          expected: 'a session cookie or a bearer token',
          actual: 'neither',
          hint: 'Sign in at /auth/login.',
        }),
      )
    const foreign = urls.refuseForeign(state.request)
    if (foreign) return foreign
    const session = await cookies.openSession(text)
    // It is not cleared: while secrets rotate, another instance may be able to open it.
    if (!session)
      return this.#without(
        state,
        new Refusal('token_malformed', {
          expected: 'a sealed session',
          actual: 'a cookie that was edited, has expired, or needs another of cookieSecrets',
        }),
      )
    renewals.seen(session)

    const caller = await authenticator.fromToken({ scheme: 'Bearer', token: session.accessToken }, introspect)
    if (!(caller instanceof Refusal ? CURABLE.includes(caller.code) : isDue(session))) return this.#unlessRevoked(state, caller)
    if (logouts.covers(session))
      return this.#ended(state, new Refusal('token_revoked', { actual: 'a session that was logged out', hint: 'Sign in again.' }))

    let renewed: Session
    try {
      renewed = await withTimeout(timeoutSeconds, () => renewals.renew(session))
    } catch (error) {
      const reason = { expected: 'a session that can be refreshed', actual: messageOf(error) }
      if (error instanceof Declined) return this.#ended(state, new Refusal('token_inactive', reason))
      // The browser's cookie is left alone: it is most likely the newer one by now.
      if (error instanceof Superseded) return this.#without(state, new Refusal('token_expired', reason))
      // While Keycloak is away the cookie stays, and the old token serves for as long as it is good.
      if (!(caller instanceof Refusal)) return caller
      return error instanceof Refusal ? error : new Refusal('issuer_unavailable', reason)
    }
    if (!(await cookies.writeSession(state.reply, renewed))) return tooLarge()
    return this.#unlessRevoked(state, await authenticator.fromToken({ scheme: 'Bearer', token: renewed.accessToken }, introspect))
  }

  /** Any other refusal of a current token would meet the next one too, so sending the browser to the login would loop. */
  #unlessRevoked(state: RequestState, caller: Caller | Refusal): Caller | Refusal {
    return caller instanceof Refusal && caller.code === 'token_revoked' ? this.#ended(state, caller) : caller
  }

  #ended(state: RequestState, refusal: Refusal): Refusal {
    this.#parts.cookies.clearSession(state.reply)
    return this.#without(state, refusal)
  }

  /** On an `optional` route, a visitor whose session has ended is just a visitor. */
  #without({ request, policy }: RequestState, refusal: Refusal): Refusal {
    this.#signedOut.add(request)
    return policy.mode === 'optional' ? new Refusal('token_missing', refusal.reason) : refusal
  }
}
