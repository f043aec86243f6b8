import type { FastifyBaseLogger } from 'fastify'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { messageOf, show, withTimeout, type Eventually } from '../values.js'
import { discover, type Discovery, type RealmAddress } from './discovery.js'
import { importSigningKey, toSigningJwk, type SigningKey } from './signing-key.js'
import { CallError, callJson, hintOf } from './transport.js'

const MAX_KEYS = 100
const MIN_RETRY_MS = 250
const NO_KEYS_HINT = 'Realm settings > Keys needs an active RSA (2048 bits or more), EC or EdDSA key of an allowed algorithm.'

export type Log = Pick<FastifyBaseLogger, 'info' | 'warn' | 'error'>

/** One realm's signing keys, kept fresh. A realm with two names has one set. */
export class KeySet {
  readonly address: RealmAddress
  readonly #settings: Settings
  readonly #log: Log
  /** By the JWK's text, so that a key which stays is parsed once. */
  #byJwk = new Map<string, SigningKey>()
  #keys: SigningKey[] = []
  #discovery: Discovery | undefined
  #usableUntilMs = 0
  #attemptedAtMs = -Infinity
  #fetchedAtMs: number | undefined
  #failure: unknown
  #fetching: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #keptFresh = false
  #closed = false
  #call: AbortController | undefined

  constructor(address: RealmAddress, settings: Settings, log: Log) {
    this.address = address
    this.#settings = settings
    this.#log = log
  }

  get discovery(): Discovery | undefined {
    return this.#discovery
  }

  get keys(): readonly SigningKey[] {
    return this.#keys
  }

  get fetchedAtMs(): number | undefined {
    return this.#fetchedAtMs
  }

  isUsable(nowMs: number): boolean {
    return nowMs < this.#usableUntilMs
  }

  /** Starts the timer, and with it the first fetch, which nobody has to wait for. */
  keepFresh(): void {
    if (this.#keptFresh) return
    this.#keptFresh = true
    if (this.#fetchedAtMs === undefined) void this.refresh()
    else this.#schedule(Math.max(Date.now() - this.#attemptedAtMs, 0))
  }

  find(kid: string, alg: string): Eventually<SigningKey | Refusal> {
    const found = this.#lookUp(kid, alg)
    if (!(found instanceof Refusal)) return found
    return this.refreshUnlessRecent()?.then(() => this.#lookUp(kid, alg)) ?? found
  }

  /** The refresh that a request may cause. Failed attempts count too, or an outage would mean a fetch for each request. */
  refreshUnlessRecent(): Promise<void> | undefined {
    // The distance, because a clock that was set back must not hold off fetches.
    const cooling = Math.abs(Date.now() - this.#attemptedAtMs) < this.#settings.keys.cooldownSeconds * 1000
    const overdue = this.#failure === undefined && !this.isUsable(Date.now())
    return this.#fetching ?? ((cooling && !overdue) || this.#closed ? undefined : this.refresh())
  }

  /** Never rejects; `unavailable` tells of a failure. */
  refresh(): Promise<void> {
    this.#fetching ??= withTimeout(this.#settings.timeoutSeconds, (signal) => this.#fetch(signal))
      .catch((error: unknown) => this.#fail(error))
      .finally(() => {
        this.#fetching = undefined
        this.#attemptedAtMs = Date.now()
        this.#schedule()
      })
    return this.#fetching
  }

  unavailable(): Refusal {
    return new Refusal('issuer_unavailable', {
      expected: `current keys from ${this.address.internalUrl}`,
      actual: this.#failure === undefined ? 'none' : messageOf(this.#failure),
      hint: hintOf(this.#failure),
    })
  }

  close(): void {
    this.#closed = true
    this.#call?.abort()
    clearTimeout(this.#timer)
    this.#replace(new Map())
  }

  #lookUp(kid: string, alg: string): SigningKey | Refusal {
    if (!this.isUsable(Date.now())) return this.unavailable()
    const key = this.#keys.find((known) => known.kid === kid && known.alg === alg)
    if (key) return key
    const namesake = this.#keys.find((known) => known.kid === kid)
    if (namesake) {
      const hint = 'Each key verifies only the algorithm that the realm lists it with.'
      return new Refusal('algorithm_not_allowed', { expected: show(namesake.alg), actual: show(alg), hint })
    }
    // The key may well be new. While we cannot ask, that is our trouble and not the token's.
    if (this.#failure !== undefined) return this.unavailable()
    return new Refusal('key_unknown', {
      expected: `a kid of ${show(this.#keys.map((known) => known.kid))}`,
      actual: show(kid),
      hint: 'The key was removed or disabled (Realm settings > Keys), or the realm was made anew. Get a new token.',
    })
  }

  async #fetch(timeout: AbortSignal): Promise<void> {
    const { fetch, algorithms, keys } = this.#settings
    const call = (this.#call = new AbortController())
    const { signal } = call
    timeout.addEventListener('abort', () => call.abort(timeout.reason))
    const discovery = this.#failure === undefined && this.#discovery ? this.#discovery : await this.#discover(signal)
    const { keys: listed } = await callJson(fetch, discovery.jwksUri, { signal })
    if (!Array.isArray(listed)) throw new CallError(discovery.jwksUri, 'has no list of keys', 'It is not a JWK set.')

    const next = new Map<string, SigningKey>()
    for (const jwk of listed.flatMap((item) => toSigningJwk(item, algorithms) ?? []).slice(0, MAX_KEYS)) {
      const id = JSON.stringify(jwk)
      const key = this.#byJwk.get(id) ?? next.get(id) ?? (await importSigningKey(jwk))
      if (key) next.set(id, key)
    }
    signal.throwIfAborted()
    this.#replace(next)
    if (next.size === 0) throw new CallError(discovery.jwksUri, 'lists no usable signing key', NO_KEYS_HINT)

    if (this.#failure !== undefined) this.#log.info({ realm: this.address.internalUrl }, 'realmgate: the keys can be fetched again')
    this.#failure = undefined
    this.#fetchedAtMs = Date.now()
    // However low maxStaleSeconds is, keys last until the next refresh is due.
    this.#usableUntilMs = this.#fetchedAtMs + Math.max(keys.maxStaleSeconds, keys.refreshSeconds) * 1000
  }

  async #discover(signal: AbortSignal): Promise<Discovery> {
    const discovery = await discover(this.address, this.#settings.fetch, signal)
    const { advertisedIssuer } = discovery
    const { issuers, internalUrl } = this.address
    if (advertisedIssuer !== internalUrl && !issuers.includes(advertisedIssuer)) {
      const hint = 'Tokens that name the advertised issuer will be refused. Set issuer to it, or fix KC_HOSTNAME.'
      this.#log.warn({ expected: show(issuers), actual: show(advertisedIssuer), hint }, 'realmgate: the realm advertises another issuer')
    }
    return (this.#discovery = discovery)
  }

  #replace(next: Map<string, SigningKey>): void {
    for (const [id, key] of this.#byJwk) key.removed = !next.has(id)
    this.#byJwk = next
    this.#keys = [...next.values()]
    if (next.size === 0) this.#usableUntilMs = 0
  }

  #fail(error: unknown): void {
    this.#failure = error
    if (this.#closed) return
    const fields = { realm: this.address.internalUrl, problem: messageOf(error), hint: hintOf(error) }
    this.#log.warn(fields, 'realmgate: cannot fetch the keys')
  }

  #schedule(elapsedMs = 0): void {
    clearTimeout(this.#timer)
    if (!this.#keptFresh || this.#closed) return
    const { refreshSeconds, cooldownSeconds } = this.#settings.keys
    const retryMs = this.#failure === undefined ? Infinity : Math.max(cooldownSeconds * 1000, MIN_RETRY_MS)
    this.#timer = setTimeout(() => void this.refresh(), Math.max(Math.min(refreshSeconds * 1000, retryMs) - elapsedMs, 0)).unref()
  }
}
