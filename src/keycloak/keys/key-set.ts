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
  'Under Realm settings > Keys, add an active RSA (2048 bits or more), EC or EdDSA key of an allowed algorithm.'

/** Called after each attempt to fetch the keys. `failure` is `undefined` after a success. */
export type OnAttempt = (keySet: KeySet, failure: unknown, hasChanged: boolean) => void

/**
 * Fetches and caches one realm's signing keys. All issuer URLs of a realm share one key set. The
 * set includes keys of every asymmetric algorithm, not only those in the `algorithms` option,
 * because Keycloak may sign logout events with a different algorithm than access tokens.
 */
export class KeySet {
  readonly address: RealmAddress
  readonly #settings: KeycloakSettings
  readonly #log: Log
  readonly #onAttempt: OnAttempt
  #keys: readonly SigningKey[] = []
  /**
   * The realm may list keys that cannot verify signatures. These are the `kid` values of those
   * keys.
   */
  #unusableKids: readonly string[] = []
  #discovery: Discovery | undefined
  #usableUntilMs = 0
  #attemptedAtMs = -Infinity
  #fetchedAtMs: number | undefined
  /** The error of the last fetch, or `undefined` if that fetch succeeded. */
  #lastFailure: unknown
  #pendingRefresh: Promise<void> | undefined
  #closed = false
  #abortController: AbortController | undefined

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

  /** Whether the keys were fetched recently enough to be trusted (see `keys.maxStaleSeconds`). */
  isUsable(nowMs: number): boolean {
    return nowMs < this.#usableUntilMs
  }

  /** Returns the matching key, if it has been fetched and may still be used. */
  get(kid: unknown, alg: unknown): SigningKey | undefined {
    if (!this.isUsable(Date.now())) return undefined
    return this.#keys.find((candidate) => candidate.kid === kid && candidate.alg === alg)
  }

  /** Like `get`, but on a miss it fetches the keys, unless that was done recently. */
  async find(kid: string, alg: string): Promise<SigningKey> {
    if (!this.get(kid, alg)) await this.refreshUnlessRecent()
    const key = this.get(kid, alg)
    if (!key) throw this.#refusalFor(kid, alg)
    return key
  }

  /**
   * Refreshes the keys on behalf of a request, or joins the fetch in flight. Returns `undefined` if
   * the key set is closed or in its cooldown. The cooldown lasts for `keys.cooldownSeconds` after
   * each fetch. Failed attempts also start the cooldown; otherwise an outage would cause a fetch
   * for every request.
   */
  refreshUnlessRecent(): Promise<void> | undefined {
    // Use the absolute difference, so that a clock that was set back does not block fetches.
    const isInCooldown =
      Math.abs(Date.now() - this.#attemptedAtMs) < this.#settings.keys.cooldownSeconds * 1000
    // If the last fetch succeeded but its keys have since expired, fetch even during the cooldown.
    const isOverdue = this.#lastFailure === undefined && !this.isUsable(Date.now())
    const mayFetch = (!isInCooldown || isOverdue) && !this.#closed
    return this.#pendingRefresh ?? (mayFetch ? this.refresh() : undefined)
  }

  /**
   * Fetches the keys, or joins the fetch in flight. The promise never rejects; a failure is
   * reported by `unavailableRefusal`.
   */
  refresh(): Promise<void> {
    return (this.#pendingRefresh ??= this.#attemptRefresh())
  }

  /** Returns the 503 for a request that needs keys that could not be fetched. */
  unavailableRefusal(): Refusal {
    return new Refusal('issuer_unavailable', {
      expected: `current keys from ${this.address.internalUrl}`,
      actual: this.#lastFailure === undefined ? 'none' : messageOf(this.#lastFailure),
      hint: hintOf(this.#lastFailure),
    })
  }

  close(): void {
    this.#closed = true
    this.#abortController?.abort()
    this.#replaceKeys([])
    this.#usableUntilMs = 0
  }

  #refusalFor(kid: string, alg: string): Refusal {
    if (!this.isUsable(Date.now())) return this.unavailableRefusal()
    const keyWithSameKid = this.#keys.find((candidate) => candidate.kid === kid)
    if (keyWithSameKid) {
      const hint =
        'Each key verifies only the algorithm that the realm lists it with. Get a new token from the realm.'
      return new Refusal('algorithm_not_allowed', {
        expected: show(keyWithSameKid.alg),
        actual: show(alg),
        hint,
      })
    }
    // The key may be new, and Keycloak could not be queried for it. That is a server-side failure
    // (503) and not an invalid token.
    if (this.#lastFailure !== undefined) return this.unavailableRefusal()
    return new Refusal('key_unknown', {
      expected: `a kid of ${show(this.#keys.map((candidate) => candidate.kid))}`,
      actual: show(kid),
      hint: this.#unusableKids.includes(kid)
        ? `The realm lists this key, but it is too short, not for signatures, or of an unsupported type. ${KEYS_HINT}`
        : 'The key was removed or disabled (Realm settings > Keys), or the realm was recreated. Get a new token.',
    })
  }

  async #attemptRefresh(): Promise<void> {
    const previousKeys = this.#keys
    try {
      await withTimeoutAndRetry(this.#settings, (signal) => this.#fetch(signal))
      this.#lastFailure = undefined
    } catch (error) {
      this.#lastFailure = error
    }
    this.#pendingRefresh = undefined
    this.#attemptedAtMs = Date.now()
    const hasChanged =
      previousKeys.length !== this.#keys.length || previousKeys.some(({ removed }) => removed)
    if (!this.#closed) this.#onAttempt(this, this.#lastFailure, hasChanged)
  }

  async #fetch(timeoutSignal: AbortSignal): Promise<void> {
    if (this.#closed) throw new Error('the realm is no longer trusted')
    const { fetch, algorithms, keys: keySettings } = this.#settings
    const controller = (this.#abortController = new AbortController())
    const { signal } = controller
    timeoutSignal.addEventListener('abort', () => controller.abort(timeoutSignal.reason))
    // Repeat the discovery after a failure, because the realm's URLs may have changed.
    const discovery =
      this.#lastFailure === undefined && this.#discovery
        ? this.#discovery
        : await this.#discover(signal)
    const { keys: jwks } = await fetchJsonObject(fetch, discovery.jwksUri, { signal })
    if (!Array.isArray(jwks)) {
      throw new CallError(
        discovery.jwksUri,
        'has no list of keys',
        'The response is not a JWK set. Check that this URL reaches Keycloak.',
      )
    }

    const usableKeys = this.#importKeys(jwks)
    signal.throwIfAborted()
    this.#replaceKeys(usableKeys)
    this.#unusableKids = jwks
      .flatMap((item) =>
        isObject(item) &&
        isNonEmptyString(item.kid) &&
        !usableKeys.some(({ kid }) => kid === item.kid)
          ? item.kid
          : [],
      )
      .slice(0, MAX_KEYS)
    if (!usableKeys.some(({ alg }) => algorithms.includes(alg))) {
      this.#usableUntilMs = 0
      throw new CallError(discovery.jwksUri, 'lists no usable signing key', KEYS_HINT)
    }
    this.#fetchedAtMs = Date.now()
    // Keys stay usable at least until the next refresh is due, even if `maxStaleSeconds` is lower.
    this.#usableUntilMs =
      this.#fetchedAtMs + Math.max(keySettings.maxStaleSeconds, keySettings.refreshSeconds) * 1000
  }

  /** Imports the usable JWKs. An unchanged key is reused, so each key is parsed only once. */
  #importKeys(jwks: readonly unknown[]): SigningKey[] {
    const byContentId = new Map<string, SigningKey>()
    for (const jwk of jwks.flatMap((item) => toSigningJwk(item) ?? []).slice(0, MAX_KEYS)) {
      const contentId = JSON.stringify(jwk)
      const key =
        this.#keys.find((existing) => existing.contentId === contentId) ??
        byContentId.get(contentId) ??
        importSigningKey(jwk, contentId)
      if (key) byContentId.set(contentId, key)
    }
    return [...byContentId.values()]
  }

  async #discover(signal: AbortSignal): Promise<Discovery> {
    const discovery = await discover(this.address, this.#settings.fetch, signal)
    const { advertisedIssuer } = discovery
    const { issuers, internalUrl } = this.address
    if (advertisedIssuer !== internalUrl && !issuers.includes(advertisedIssuer)) {
      const hint =
        'Tokens that name the advertised issuer will be refused. Set the issuer option to the advertised issuer, or set KC_HOSTNAME in Keycloak to match the issuer option.'
      this.#log.warn(
        { expected: show(issuers), actual: show(advertisedIssuer), hint },
        'realmgate: the realm advertises another issuer',
      )
    }
    return (this.#discovery = discovery)
  }

  #replaceKeys(newKeys: readonly SigningKey[]): void {
    for (const key of this.#keys) key.removed = !newKeys.includes(key)
    this.#keys = newKeys
  }
}
