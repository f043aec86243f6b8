// The browser plugin has four kinds of cookie:
// - The session cookie holds the sealed session, or the session's id in a store.
// - A login cookie holds a sealed sign-in that is in progress.
// - The logout cookies show that the user has signed out, and has not signed in since.
// - A marker cookie is a short-lived flag for a later request. Only its presence matters.
import { createHash, randomInt } from 'node:crypto'
import { parse, serialize } from 'cookie'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { BrowserSettings } from '../options.js'
import { createSeal, type Expiring, type Seal } from './seal.js'
import { LOGOUT_REPEAT_SECONDS } from './session.js'

/**
 * `trip` is the stored name for a step-up redirect, both as a field of the sealed login cookie and
 * in the name of the marker cookie. Browsers hold such cookies across upgrades, so the name must
 * not change.
 */
export const STEP_UP_FIELD = 'trip'
const MARKER_COOKIE_NAME = 'trip'

/**
 * A redirect to Keycloak for a signed-in user, because a page requires a stronger or more recent
 * sign-in, or more OAuth scopes.
 */
export interface StepUp {
  /** The OAuth scopes to request in addition to the configured ones. */
  readonly scopes: readonly string[]
}

/** A sign-in in progress, as stored in the sealed login cookie. */
export interface PendingLogin extends Expiring {
  readonly state: string
  readonly nonce: string
  /** The PKCE code verifier. */
  readonly verifier: string
  /** The URL to redirect the browser to after the sign-in. */
  readonly returnTo: string
  /** Set if this sign-in is a step-up redirect. */
  readonly [STEP_UP_FIELD]?: StepUp
}

/** Browsers limit a cookie's name and value to 4096 bytes in total. */
const CHUNK_BYTES = 3900
/** A slot is the number at the end of a cookie's name. Login cookies rotate through this many. */
const LOGIN_SLOTS = 8
/** When a sign-in starts, the oldest login cookies beyond this total size are cleared. */
const MAX_LOGIN_BYTES = 4500
const MARKER_SECONDS = 60
/** A slot has at most two digits. */
const MARKER_SLOTS = 100
/** A marker's value is never read. */
const MARKER_VALUE = 'v1'

/** The logout cookie that makes the next sign-in ask for a password, and how long it lasts. */
const SIGNED_OUT_SLOT = 0
const SIGNED_OUT_SECONDS = 30 * 86_400
/** The logout cookie that holds the ID token, until the browser is back from Keycloak's logout. */
const ID_TOKEN_SLOT = 1

type CookieKind = 'session' | 'login' | 'logout' | 'marker'

/**
 * Values are not percent-decoded. The plugin never encodes one, and each must have one spelling.
 */
const parseCookies = ({ cookie = '' }: FastifyRequest['headers']): ReturnType<typeof parse> =>
  parse(cookie, { decode: (value) => value })

/**
 * Reads and writes the plugin's cookies. A session is split into numbered chunks, each in its own
 * cookie, and the first chunk starts with the number of chunks.
 */
export class Cookies {
  readonly #loginSeal: Seal<PendingLogin>
  readonly #namePrefixes: Record<CookieKind, string>
  readonly #firstChunkName: string
  readonly #secure: boolean
  readonly #sameSite: BrowserSettings['sameSite']
  readonly #repliesWithCookies = new WeakSet<FastifyReply>()
  #loginSlot = randomInt(LOGIN_SLOTS)

  constructor({ clientId, appUrl, cookieSecrets, sameSite }: BrowserSettings, issuer: string) {
    this.#loginSeal = createSeal(cookieSecrets, ['login', issuer, clientId])
    // Only plain HTTP on a loopback address goes without `Secure`. Browsers require `Secure` with
    // `SameSite=None` even there.
    this.#secure = appUrl.startsWith('https:') || sameSite === 'none'
    this.#sameSite = sameSite
    // The `__Host-` prefix stops a sibling domain from setting these cookies. Cookies are shared
    // across ports, so the hash in the name separates apps on the same host.
    const appHash = createHash('sha256')
      .update(JSON.stringify([issuer, clientId]))
      .digest('hex')
      .slice(0, 6)
    const baseName = `${appUrl.startsWith('https:') ? '__Host-' : ''}realmgate-${appHash}`
    this.#namePrefixes = {
      session: `${baseName}-session.`,
      login: `${baseName}-login.`,
      logout: `${baseName}-logout.`,
      marker: `${baseName}-${MARKER_COOKIE_NAME}.`,
    }
    this.#firstChunkName = this.#nameOf('session', 0)
  }

  /** Whether the reply sets or clears any of the plugin's cookies. */
  hasWritten(reply: FastifyReply): boolean {
    return this.#repliesWithCookies.has(reply)
  }

  /**
   * Returns the request's sealed session or session id, without validating it. Returns `undefined`
   * if there is no session cookie, and an empty string if the chunks are malformed or incomplete.
   */
  sessionValue({ headers }: FastifyRequest): string | undefined {
    const requestCookies = parseCookies(headers)
    const firstChunk = requestCookies[this.#firstChunkName]
    if (firstChunk === undefined) return undefined
    const countPrefix = /^[1-9]\d?\./.exec(firstChunk)?.[0]
    if (countPrefix === undefined) return ''
    const count = Number.parseInt(countPrefix)
    let value = firstChunk.slice(countPrefix.length)
    for (let index = 1; index < count; index++) {
      const chunk = requestCookies[this.#nameOf('session', index)]
      if (chunk === undefined) return ''
      value += chunk
    }
    return value
  }

  writeSession(reply: FastifyReply, value: string, expiresAt: number): void {
    const count = Math.ceil(value.length / CHUNK_BYTES)
    const names = Array.from({ length: count }, (_chunk, index) => this.#nameOf('session', index))
    for (const [index, name] of names.entries()) {
      const chunk = value.slice(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES)
      this.#setCookie(
        reply,
        name,
        index === 0 ? `${count}.${chunk}` : chunk,
        expiresAt,
        this.#sameSite,
      )
    }
    // Clear any chunks that are left over from a longer session.
    this.clearSession(reply, names)
  }

  clearSession(reply: FastifyReply, exceptNames: readonly string[] = []): void {
    for (const name of this.#requestCookies(reply.request, 'session').keys()) {
      if (!exceptNames.includes(name)) this.#clearCookie(reply, name, this.#sameSite)
    }
  }

  /** Whether this browser has signed out, and has not signed in since. */
  hasSignedOut(request: FastifyRequest): boolean {
    return this.#requestCookies(request, 'logout').has(this.#nameOf('logout', SIGNED_OUT_SLOT))
  }

  setSignedOut(reply: FastifyReply): void {
    this.#setLogoutCookie(reply, SIGNED_OUT_SLOT, MARKER_VALUE, SIGNED_OUT_SECONDS)
  }

  /** It needs no seal: the same token goes into the URL of Keycloak's logout, which verifies it. */
  setLogoutIdToken(reply: FastifyReply, idToken: string): void {
    this.#setLogoutCookie(reply, ID_TOKEN_SLOT, `v1.${idToken}`, LOGOUT_REPEAT_SECONDS)
  }

  logoutIdToken(request: FastifyRequest): string | undefined {
    const value = this.#requestCookies(request, 'logout').get(this.#nameOf('logout', ID_TOKEN_SLOT))
    return /^v1\.([\w.-]+)$/.exec(value ?? '')?.[1]
  }

  clearLogoutIdToken(reply: FastifyReply): void {
    if (this.logoutIdToken(reply.request) === undefined) return
    this.#clearCookie(reply, this.#nameOf('logout', ID_TOKEN_SLOT), this.#sameSite)
  }

  clearSignedOut(reply: FastifyReply): void {
    for (const name of this.#requestCookies(reply.request, 'logout').keys()) {
      this.#clearCookie(reply, name, this.#sameSite)
    }
  }

  #setLogoutCookie(reply: FastifyReply, slot: number, value: string, seconds: number): void {
    const expiresAt = Date.now() / 1000 + seconds
    this.#setCookie(reply, this.#nameOf('logout', slot), value, expiresAt, this.#sameSite)
  }

  /**
   * Writes a login cookie. Each sign-in gets its own, so that tabs do not overwrite each other's.
   * There are only a few names, because too many cookies would exceed the header limit and lock the
   * browser out. The names are used in rotation, because tabs that start at the same time cannot
   * see each other's cookies, and would otherwise all pick the same free name.
   */
  async writeLogin(reply: FastifyReply, login: PendingLogin): Promise<void> {
    const requestCookies = this.#requestCookies(reply.request, 'login')
    this.#loginSlot = (this.#loginSlot + 1) % LOGIN_SLOTS
    const names = Array.from({ length: LOGIN_SLOTS }, (_slot, offset) =>
      this.#nameOf('login', (this.#loginSlot + offset) % LOGIN_SLOTS),
    )
    // Use a free slot, or else overwrite the oldest cookie, which browsers send first.
    const chosenName =
      names.find((name) => !requestCookies.has(name)) ?? [...requestCookies.keys()][0] ?? ''
    // Count from the newest cookie, and clear the older ones that exceed the size limit.
    const sealed = await this.#loginSeal.seal(login)
    let bytes = sealed.length
    for (const [name, value] of [...requestCookies].reverse()) {
      bytes += value.length
      if (bytes > MAX_LOGIN_BYTES && name !== chosenName) this.#clearCookie(reply, name)
    }
    this.#setCookie(reply, chosenName, sealed, login.expiresAt)
  }

  /** Finds the request's login cookie whose `state` is one of `states`. */
  async findLogin(
    reply: FastifyReply,
    states: readonly string[],
  ): Promise<{ login: PendingLogin; clearCookie: () => void } | undefined> {
    const loginCookies = [...this.#requestCookies(reply.request, 'login')].slice(0, LOGIN_SLOTS)
    for (const [name, sealed] of loginCookies) {
      const login = await this.#loginSeal.open(sealed)
      if (login && states.includes(login.state)) {
        return { login, clearCookie: () => this.#clearCookie(reply, name) }
      }
    }
    return undefined
  }

  /**
   * Sets a short-lived marker cookie for a later request. `urlOrState` is one of these:
   * - A page's URL: the page has had its step-up redirect, and must not redirect a second time.
   * - A sign-in's `state`: an outage interrupted the callback, so the sign-in gets one more retry.
   */
  setMarker(reply: FastifyReply, urlOrState: string, seconds = MARKER_SECONDS): void {
    this.#setCookie(reply, this.#markerName(urlOrState), MARKER_VALUE, Date.now() / 1000 + seconds)
  }

  /** Returns whether the request has the marker cookie for `urlOrState`, and clears it. */
  consumeMarker(reply: FastifyReply, urlOrState: string | undefined): boolean {
    if (
      urlOrState === undefined ||
      !this.#requestCookies(reply.request, 'marker').has(this.#markerName(urlOrState))
    ) {
      return false
    }
    this.#clearCookie(reply, this.#markerName(urlOrState))
    return true
  }

  #markerName(urlOrState: string): string {
    const slot = createHash('sha256').update(urlOrState).digest().readUInt16BE() % MARKER_SLOTS
    return this.#nameOf('marker', slot)
  }

  #nameOf(kind: CookieKind, slot: number): string {
    return this.#namePrefixes[kind] + slot
  }

  /** Returns the request's cookies of one kind, as a map from name to value. */
  #requestCookies({ headers }: FastifyRequest, kind: CookieKind): Map<string, string> {
    const prefix = this.#namePrefixes[kind]
    const isOfKind = (name: string): boolean =>
      name.startsWith(prefix) && /^\d{1,2}$/.test(name.slice(prefix.length))
    return new Map(
      Object.entries(parseCookies(headers)).flatMap(([name, value = '']) =>
        isOfKind(name) ? [[name, value]] : [],
      ),
    )
  }

  #clearCookie(reply: FastifyReply, name: string, sameSite?: BrowserSettings['sameSite']): void {
    this.#setCookie(reply, name, '', 0, sameSite)
  }

  #setCookie(
    reply: FastifyReply,
    name: string,
    value: string,
    expiresAt: number,
    sameSite: BrowserSettings['sameSite'] = 'lax',
  ): void {
    const maxAge = Math.max(Math.ceil(expiresAt - Date.now() / 1000), 0)
    reply.header(
      'set-cookie',
      serialize(name, value, { path: '/', httpOnly: true, secure: this.#secure, sameSite, maxAge }),
    )
    this.#repliesWithCookies.add(reply)
  }
}
