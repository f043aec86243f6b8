import type { Log } from '../../lib/log.js'
import { show } from '../../lib/show.js'
import { withEncodedPath } from '../../lib/url.js'
import { Refusal } from '../../refusal.js'
import { KeyRefresher } from '../keys/key-refresher.js'
import { KeySet } from '../keys/key-set.js'
import { internalUrlOf, type KeycloakSettings, type RealmOptions } from '../options.js'
import { createRealm, type Realm } from './realm.js'
import type { Tenants } from './tenants.js'

/**
 * Looks up trusted realms by issuer. A realm is either configured (listed in the options) or a
 * tenant (resolved on demand by `tenants.resolve`). A `Realm` object stands for one issuer URL of a
 * Keycloak realm.
 *
 * Every URL that the plugin calls is built from the options and is never taken from a token.
 */
export class RealmRegistry {
  /** `undefined` without the `tenants` option. */
  readonly tenants: Tenants | undefined
  /** Set if only one realm is trusted, so that a token's header is enough to find its key. */
  readonly onlyKeySet: KeySet | undefined
  /** Keyed by issuer URL. */
  readonly #configured = new Map<string, Realm>()
  /**
   * The signing keys of the configured realms, keyed by internal URL. All issuer URLs of a Keycloak
   * realm share one key set.
   */
  readonly #keySets = new Map<string, KeySet>()
  readonly #refresher: KeyRefresher
  /** What every tenant's issuer URL starts with. */
  readonly #tenantPrefix: string | undefined
  /** The trusted issuers as text, for the `expected` field of a refusal. */
  readonly #expectedIssuers: string

  constructor(settings: KeycloakSettings, log: Log, tenants: Tenants | undefined) {
    const refresher = new KeyRefresher(settings.keys, log, { affectsReadiness: true })
    this.#refresher = refresher
    for (const options of settings.realms) {
      const internalUrl = internalUrlOf(options)
      const issuers = settings.realms
        .filter((entry) => internalUrlOf(entry) === internalUrl)
        .map(({ issuer }) => issuer)
      const keySet =
        this.#keySets.get(internalUrl) ??
        new KeySet({ issuers, internalUrl }, settings, log, (attemptedKeySet, failure) =>
          refresher.recordAttempt(attemptedKeySet, failure),
        )
      this.#keySets.set(internalUrl, keySet)
      this.#configured.set(options.issuer, createRealm(options, keySet, { settings, log }))
    }
    this.tenants = tenants
    this.onlyKeySet = this.hasMultipleRealms ? undefined : this.configured[0]?.keys
    this.#tenantPrefix = settings.tenants && `${settings.tenants.baseUrl}/realms/`
    const tenantIssuerPatterns = settings.tenants ? [`${this.#tenantPrefix}<a known tenant>`] : []
    this.#expectedIssuers = [...this.#configured.keys(), ...tenantIssuerPatterns]
      .map((issuer) => `"${issuer}"`)
      .join(' or ')
  }

  /** Whether tokens from more than one realm are accepted, which makes a role name ambiguous. */
  get hasMultipleRealms(): boolean {
    return this.tenants !== undefined || this.#keySets.size > 1
  }

  get configured(): Realm[] {
    return [...this.#configured.values()]
  }

  /**
   * A Keycloak realm can have several issuer URLs, each with its own `Realm` object. Returns all of
   * those objects, including `realm` itself. A tenant has one issuer URL and is not in
   * `#configured`, so the result for a tenant is `[realm]`.
   */
  aliasesOf(realm: Realm): Realm[] {
    return realm.keys.address.issuers.map((issuer) => this.#configured.get(issuer) ?? realm)
  }

  /** Whether a token with this `iss` could ever be accepted. */
  mayTrust(issuer: string): boolean {
    return this.#configured.has(issuer) || this.tenants?.resolver.nameOf(issuer) !== undefined
  }

  /** Returns the realm for a token's `iss`, unless it would have to be resolved first. */
  get(iss: unknown): Realm | undefined {
    return typeof iss === 'string'
      ? (this.#findConfigured(iss) ?? this.tenants?.get(iss))
      : undefined
  }

  /** Like `get`, but a new tenant is resolved and its keys are fetched. */
  async find(iss: unknown): Promise<Realm> {
    const realm = this.get(iss) ?? (typeof iss === 'string' && (await this.tenants?.add(iss)))
    if (!realm) throw this.#refuseIssuer(iss)
    return realm
  }

  /** Returns a realm's options without fetching a new tenant's keys. */
  async optionsOf(iss: unknown): Promise<RealmOptions> {
    const options =
      this.get(iss)?.options ?? (typeof iss === 'string' && (await this.tenants?.optionsOf(iss)))
    if (!options) throw this.#refuseIssuer(iss)
    return options
  }

  /**
   * Records that a token of this realm has passed signature verification. Anyone can forge an `iss`
   * that names a tenant, so only after this call are a tenant's keys and options refreshed in the
   * background. For a configured realm, the call does nothing.
   */
  markVerified(realm: Realm): void {
    this.tenants?.markVerified(realm)
  }

  /**
   * Whether every configured realm has usable keys. Tenants are ignored, because one failing tenant
   * must not take the API out of service.
   */
  isReady(): boolean {
    return [...this.#keySets.values()].every((keySet) => keySet.isUsable(Date.now()))
  }

  /** Starts fetching and refreshing the configured realms' keys in the background. */
  start(): void {
    for (const keySet of this.#keySets.values()) this.#refresher.add(keySet)
  }

  close(): void {
    for (const keySet of this.#keySets.values()) {
      this.#refresher.remove(keySet)
      keySet.close()
    }
    this.#refresher.close()
    this.tenants?.close()
  }

  /**
   * Configured issuers are percent-encoded, as Keycloak encodes them. Another provider may leave
   * non-ASCII characters unencoded in `iss`, so the encoded form is tried as well.
   */
  #findConfigured(iss: string): Realm | undefined {
    return this.#configured.get(iss) ?? this.#configured.get(withEncodedPath(iss))
  }

  #refuseIssuer(iss: unknown): Refusal {
    return new Refusal('issuer_untrusted', {
      expected: this.#expectedIssuers,
      actual: show(iss),
      hint: this.#untrustedIssuerHint(iss),
    })
  }

  #untrustedIssuerHint(iss: unknown): string {
    if (typeof iss === 'string' && iss.endsWith('/realms/master')) {
      return 'The master realm is for administering Keycloak. Get the token from the realm of this API.'
    }
    if (
      typeof iss === 'string' &&
      this.#tenantPrefix !== undefined &&
      iss.startsWith(this.#tenantPrefix)
    ) {
      return this.mayTrust(iss)
        ? 'tenants.resolve returned no options for this realm. If the realm is a tenant, make tenants.resolve return its options.'
        : 'The realm name is not a valid tenant name, which can have only letters, digits, spaces and the characters "_.~-". To trust this realm, list it in the realms option.'
    }
    return 'The iss claim must equal the issuer option exactly. For example, localhost does not match 127.0.0.1. Get the token from the URL in the issuer option, or set the hostname of Keycloak to match that URL (KC_HOSTNAME, or Realm settings > General > Frontend URL).'
  }
}
