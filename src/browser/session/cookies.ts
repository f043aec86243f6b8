import { createHash, randomInt } from 'node:crypto'
import { parse, serialize } from 'cookie'
import type { FastifyReply, FastifyRequest } from 'fastify'
import { isLoopback } from '../../lib/url.js'
import type { BrowserSettings } from '../options.js'
import { createSeal, type Expiring, type Seal } from './seal.js'

/** A sign-in that is under way. */
export interface PendingLogin extends Expiring {
  readonly state: string
  readonly nonce: string
  readonly verifier: string
  readonly returnTo: string
  /** Set if a page started it, to ask more of a user who is signed in. */
  readonly trip?: { readonly scopes: readonly string[] }
}

/** Browsers keep 4096 bytes of name and value. */
const PART_BYTES = 3900
const LOGIN_SLOTS = 8
const MAX_OLD_LOGIN_BYTES = 4000
const TRIP_SECONDS = 60

type Kind = 'session' | 'login' | 'trip'

/** The cookies. A session is cut into numbered parts, the first of which says how many there are. */
export class Cookies {
  readonly #loginSeal: Seal<PendingLogin>
  /** How the names of each kind start. */
  readonly #starts: Record<Kind, string>
  readonly #firstName: string
  readonly #secure: boolean
  readonly #sameSite: BrowserSettings['sameSite']
  readonly #written = new WeakSet<FastifyReply>()
  #turn = randomInt(LOGIN_SLOTS)

  constructor({ clientId, appUrl, cookieSecrets, sameSite }: BrowserSettings, issuer: string) {
    this.#loginSeal = createSeal(cookieSecrets, ['login', issuer, clientId])
    this.#secure = appUrl.startsWith('https:') || !isLoopback(appUrl) || sameSite === 'none'
    this.#sameSite = sameSite
    // `__Host-` keeps a sibling domain from planting one. Ports do not separate cookies, so the name tells apps apart.
    const app = createHash('sha256')
      .update(JSON.stringify([issuer, clientId]))
      .digest('hex')
      .slice(0, 6)
    const name = `${appUrl.startsWith('https:') ? '__Host-' : ''}realmgate-${app}`
    this.#starts = { session: `${name}-session.`, login: `${name}-login.`, trip: `${name}-trip.` }
    this.#firstName = this.#nameOf('session', 0)
  }

  hasWritten(reply: FastifyReply): boolean {
    return this.#written.has(reply)
  }

  /** The sealed session or the id that the request carries, good or not. */
  sessionText({ headers }: FastifyRequest): string | undefined {
    const sent = parse(headers.cookie ?? '')
    const first = sent[this.#firstName]
    if (first === undefined) return undefined
    const start = /^\d{1,2}\./.exec(first)?.[0]
    if (start === undefined) return ''
    const count = Number.parseInt(start)
    let text = count >= 1 ? first.slice(start.length) : ''
    for (let at = 1; at < count; at++) {
      const part = sent[this.#nameOf('session', at)]
      if (part === undefined) return ''
      text += part
    }
    return text
  }

  writeSession(reply: FastifyReply, text: string, expiresAt: number): void {
    const count = Math.ceil(text.length / PART_BYTES)
    const names = Array.from({ length: count }, (_part, at) => this.#nameOf('session', at))
    for (const [at, name] of names.entries()) {
      const part = text.slice(at * PART_BYTES, (at + 1) * PART_BYTES)
      this.#set(reply, name, at === 0 ? `${count}.${part}` : part, expiresAt, this.#sameSite)
    }
    this.clearSession(reply, names)
  }

  clearSession(reply: FastifyReply, except: readonly string[] = []): void {
    for (const name of this.#sent(reply.request, 'session').keys())
      if (!except.includes(name)) this.#set(reply, name, '', 0, this.#sameSite)
  }

  /**
   * Each sign-in has a cookie of its own, so tabs do not disturb each other. There are only a few names, taken in turn,
   * because tabs that start together cannot see each other's cookies, and too many would lock the browser out.
   */
  async writeLogin(reply: FastifyReply, login: PendingLogin): Promise<void> {
    const sent = this.#sent(reply.request, 'login')
    this.#turn = (this.#turn + 1) % LOGIN_SLOTS
    const names = Array.from({ length: LOGIN_SLOTS }, (_slot, at) =>
      this.#nameOf('login', (this.#turn + at) % LOGIN_SLOTS),
    )
    // Browsers send the oldest first.
    const own = names.find((name) => !sent.has(name)) ?? [...sent.keys()][0] ?? ''
    let bytes = 0
    for (const [name, value] of [...sent].reverse()) {
      bytes += value.length
      if (bytes > MAX_OLD_LOGIN_BYTES && name !== own) this.#set(reply, name, '', 0)
    }
    this.#set(reply, own, await this.#loginSeal.seal(login), login.expiresAt)
  }

  /** The sign-in that this browser started with one of these states. */
  async findLogin(
    reply: FastifyReply,
    states: readonly string[],
  ): Promise<{ login: PendingLogin; discard: () => void } | undefined> {
    for (const [name, text] of [...this.#sent(reply.request, 'login')].slice(0, LOGIN_SLOTS)) {
      const login = await this.#loginSeal.open(text)
      if (login && states.includes(login.state))
        return { login, discard: () => this.#set(reply, name, '', 0) }
    }
    return undefined
  }

  /** A note for the next request about `page`: that it has had its trip to Keycloak, or for a sign-in's state, that an outage cut it short. */
  markTrip(reply: FastifyReply, page: string, seconds = TRIP_SECONDS): void {
    this.#set(reply, this.#tripName(page), 'v1', Date.now() / 1000 + seconds)
  }

  takeTrip(reply: FastifyReply, page: string | undefined): boolean {
    if (page === undefined || !this.#sent(reply.request, 'trip').has(this.#tripName(page)))
      return false
    this.#set(reply, this.#tripName(page), '', 0)
    return true
  }

  #tripName(page: string): string {
    return this.#nameOf('trip', createHash('sha256').update(page).digest().readUInt16BE() % 100)
  }

  #nameOf(kind: Kind, id: number): string {
    return this.#starts[kind] + id
  }

  #sent({ headers }: FastifyRequest, kind: Kind): Map<string, string> {
    const start = this.#starts[kind]
    const isOurs = (name: string): boolean =>
      name.startsWith(start) && /^\d{1,2}$/.test(name.slice(start.length))
    return new Map(
      Object.entries(parse(headers.cookie ?? '')).flatMap(([name, value = '']) =>
        isOurs(name) ? [[name, value]] : [],
      ),
    )
  }

  #set(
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
    this.#written.add(reply)
  }
}
