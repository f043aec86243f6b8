import type { MaybePromise } from '../../lib/maybe-promise.js'
import { isObject, isNonEmptyString } from '../../lib/json.js'
import type { Log } from '../../lib/log.js'
import { messageOf, show } from '../../lib/show.js'
import { withTimeoutAndRetry } from '../../lib/timeout.js'
import { Refusal } from '../../refusal.js'
import { discover, type Discovery, type RealmAddress } from './discovery.js'
import type { KeycloakSettings } from '../options.js'
import { importSigningKey, toSigningJwk, type SigningKey } from './signing-key.js'
import { CallError, fetchJsonObject, hintOf } from '../transport.js'

const MAX_KEYS = 100
const KEYS_HINT =
  'Realm settings > Keys needs an active RSA (2048 bits or more), EC or EdDSA key of an allowed algorithm.'

/** Told when an attempt to fetch the keys has ended. `failure` is `undefined` after a success. */
export type OnAttempt = (keys: KeySet, failure: unknown, hasChanged: boolean) => void

/**
 * One realm's signing keys. A realm with two names has one set. It holds those of every asymmetric algorithm, since
 * Keycloak need not sign its logout events as it does access tokens.
 */
export class KeySet {
  readonly address: RealmAddress
  readonly #settings: KeycloakSettings
  readonly #log: Log
  readonly #onAttempt: OnAttempt
  #keys: readonly SigningKey[] = []
  /** The ids of the listed keys that we cannot verify with. */
  #skipped: readonly string[] = []
  #discovery: Discovery | undefined
  #usableUntilMs = 0
  #attemptedAtMs = -Infinity
  #fetchedAtMs: number | undefined
  #failure: unknown
  #fetching: Promise<void> | undefined
  #closed = false
  #call: AbortController | undefined

  constructor(address: RealmAddress, settings: KeycloakSettings, log: Log, onAttempt: OnAttempt) {
    this.address = address
    this.#settings = settings
    this.#log = log
    this.#onAttempt = onAttempt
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

  get usableUntilMs(): number {
    return this.#usableUntilMs
  }

  isUsable(nowMs: number): boolean {
    return nowMs < this.#usableUntilMs
  }

  find(kid: string, alg: string): MaybePromise<SigningKey | Refusal> {
    const found = this.#lookUp(kid, alg)
    if (!(found instanceof Refusal)) return found
    return this.refreshUnlessRecent()?.then(() => this.#lookUp(kid, alg)) ?? found
  }

  /** The refresh that a request may cause. Failed attempts count too, or an outage would mean a fetch for each request. */
  refreshUnlessRecent(): Promise<void> | undefined {
    // The distance, because a clock that was set back must not hold off fetches.
    const cooling =
      Math.abs(Date.now() - this.#attemptedAtMs) < this.#settings.keys.cooldownSeconds * 1000
    const overdue = this.#failure === undefined && !this.isUsable(Date.now())
    return this.#fetching ?? ((cooling && !overdue) || this.#closed ? undefined : this.refresh())
  }

  /** Never rejects; `unavailable` tells of a failure. */
  refresh(): Promise<void> {
    return (this.#fetching ??= this.#attempt())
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
    this.#replace([])
    this.#usableUntilMs = 0
  }

  #lookUp(kid: string, alg: string): SigningKey | Refusal {
    if (!this.isUsable(Date.now())) return this.unavailable()
    const key = this.#keys.find((known) => known.kid === kid && known.alg === alg)
    if (key) return key
    const namesake = this.#keys.find((known) => known.kid === kid)
    if (namesake) {
      const hint = 'Each key verifies only the algorithm that the realm lists it with.'
      return new Refusal('algorithm_not_allowed', {
        expected: show(namesake.alg),
        actual: show(alg),
        hint,
      })
    }
    // The key may well be new. While we cannot ask, that is our trouble and not the token's.
    if (this.#failure !== undefined) return this.unavailable()
    return new Refusal('key_unknown', {
      expected: `a kid of ${show(this.#keys.map((known) => known.kid))}`,
      actual: show(kid),
      hint: this.#skipped.includes(kid)
        ? `The realm lists this key, but it is too short, not for signatures, or of a type that we do not know. ${KEYS_HINT}`
        : 'The key was removed or disabled (Realm settings > Keys), or the realm was made anew. Get a new token.',
    })
  }

  async #attempt(): Promise<void> {
    const before = this.#keys
    try {
      await withTimeoutAndRetry(this.#settings, (signal) => this.#fetch(signal))
      this.#failure = undefined
    } catch (error) {
      this.#failure = error
    }
    this.#fetching = undefined
    this.#attemptedAtMs = Date.now()
    const hasChanged = before.length !== this.#keys.length || before.some(({ removed }) => removed)
    if (!this.#closed) this.#onAttempt(this, this.#failure, hasChanged)
  }

  async #fetch(timeout: AbortSignal): Promise<void> {
    if (this.#closed) throw new Error('the realm is no longer trusted')
    const { fetch, algorithms, keys } = this.#settings
    const call = (this.#call = new AbortController())
    const { signal } = call
    timeout.addEventListener('abort', () => call.abort(timeout.reason))
    const discovery =
      this.#failure === undefined && this.#discovery
        ? this.#discovery
        : await this.#discover(signal)
    const { keys: listed } = await fetchJsonObject(fetch, discovery.jwksUri, { signal })
    if (!Array.isArray(listed))
      throw new CallError(discovery.jwksUri, 'has no list of keys', 'It is not a JWK set.')

    const usable = this.#import(listed)
    signal.throwIfAborted()
    this.#replace(usable)
    this.#skipped = listed
      .flatMap((item) =>
        isObject(item) && isNonEmptyString(item.kid) && !usable.some(({ kid }) => kid === item.kid)
          ? item.kid
          : [],
      )
      .slice(0, MAX_KEYS)
    if (!usable.some(({ alg }) => algorithms.includes(alg))) {
      this.#usableUntilMs = 0
      throw new CallError(discovery.jwksUri, 'lists no usable signing key', KEYS_HINT)
    }
    this.#fetchedAtMs = Date.now()
    // However low maxStaleSeconds is, keys last until the next refresh is due.
    this.#usableUntilMs =
      this.#fetchedAtMs + Math.max(keys.maxStaleSeconds, keys.refreshSeconds) * 1000
  }

  /** A key that stays is parsed once. */
  #import(listed: readonly unknown[]): SigningKey[] {
    const byId = new Map<string, SigningKey>()
    for (const jwk of listed.flatMap((item) => toSigningJwk(item) ?? []).slice(0, MAX_KEYS)) {
      const id = JSON.stringify(jwk)
      const key =
        this.#keys.find((known) => known.id === id) ?? byId.get(id) ?? importSigningKey(jwk, id)
      if (key) byId.set(id, key)
    }
    return [...byId.values()]
  }

  async #discover(signal: AbortSignal): Promise<Discovery> {
    const discovery = await discover(this.address, this.#settings.fetch, signal)
    const { advertisedIssuer } = discovery
    const { issuers, internalUrl } = this.address
    if (advertisedIssuer !== internalUrl && !issuers.includes(advertisedIssuer)) {
      const hint =
        'Tokens that name the advertised issuer will be refused. Set issuer to it, or fix KC_HOSTNAME.'
      this.#log.warn(
        { expected: show(issuers), actual: show(advertisedIssuer), hint },
        'realmgate: the realm advertises another issuer',
      )
    }
    return (this.#discovery = discovery)
  }

  #replace(next: readonly SigningKey[]): void {
    for (const key of this.#keys) key.removed = !next.includes(key)
    this.#keys = next
  }
}
