import { andThen, type MaybePromise } from '../../lib/maybe-promise.js'
import { toList } from '../../lib/list.js'
import type { Log } from '../../lib/log.js'
import { show } from '../../lib/show.js'
import { withEncodedPath } from '../../lib/url.js'
import { Refusal } from '../../refusal.js'
import { KeyRefresher } from '../keys/key-refresher.js'
import { KeySet } from '../keys/key-set.js'
import { internalUrlOf, type KeycloakSettings, type RealmOptions } from '../options.js'
import type { Realm } from './realm.js'
import { Tenants } from './tenants.js'

/**
 * Looks up trusted realms, both configured realms and tenants, by issuer. Every URL that the plugin
 * calls is built from the options and is never taken from a token.
 */
export class RealmRegistry {
  readonly tenants: Tenants | undefined
  readonly #configured = new Map<string, Realm>()
  readonly #keySets = new Map<string, KeySet>()
  readonly #refresher: KeyRefresher
  readonly #tenantPrefix: string | undefined
  readonly #expectedIssuers: string

  constructor(settings: KeycloakSettings, log: Log) {
    const refresher = new KeyRefresher(settings.keys, log, true)
    this.#refresher = refresher
    for (const options of settings.realms) {
      const internalUrl = internalUrlOf(options)
      const issuers = settings.realms
        .filter((entry) => internalUrlOf(entry) === internalUrl)
        .map(({ issuer }) => issuer)
      const keys =
        this.#keySets.get(internalUrl) ??
        new KeySet({ issuers, internalUrl }, settings, log, (keySet, failure) =>
          refresher.recordAttempt(keySet, failure),
        )
      this.#keySets.set(internalUrl, keys)
      this.#configured.set(options.issuer, { options, keys, hasOutdatedOptions: false })
      if (toList(options.audience).includes('account')) {
        const hint =
          'Keycloak adds this audience to nearly every token of the realm. Create a client for the API, and add an Audience mapper to the clients that call it.'
        log.warn(
          { issuer: options.issuer, hint },
          'realmgate: the audience "account" does not single out this API',
        )
      }
    }
    this.tenants = settings.tenants && new Tenants(settings.tenants, settings, log)
    this.#tenantPrefix = settings.tenants && `${settings.tenants.baseUrl}/realms/`
    const tenantIssuer = settings.tenants ? [`${this.#tenantPrefix}<a known tenant>`] : []
    this.#expectedIssuers = [...this.#configured.keys(), ...tenantIssuer]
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

  /** Returns one `Realm` for each issuer URL of the realm, including `realm` itself. */
  aliasesOf(realm: Realm): Realm[] {
    return realm.keys.address.issuers.map((issuer) => this.#configured.get(issuer) ?? realm)
  }

  /** Whether a token with this `iss` could ever be accepted. */
  mayTrust(issuer: string): boolean {
    return this.#configured.has(issuer) || this.tenants?.resolver.nameOf(issuer) !== undefined
  }

  find(iss: unknown): MaybePromise<Realm | Refusal> {
    const match =
      typeof iss === 'string' ? (this.#findConfigured(iss) ?? this.tenants?.find(iss)) : undefined
    return andThen(match, (realm) => realm ?? this.#refuseIssuer(iss))
  }

  /**
   * Returns a realm's options without fetching a new tenant's keys. Use this for a token that can
   * be refused without checking its signature.
   */
  optionsOf(iss: unknown): MaybePromise<RealmOptions | Refusal> {
    const match =
      typeof iss === 'string'
        ? (this.#findConfigured(iss)?.options ?? this.tenants?.optionsOf(iss))
        : undefined
    return andThen(match, (options) => options ?? this.#refuseIssuer(iss))
  }

  /** Records that a token of this realm has passed signature verification. */
  markVerified(realm: Realm): void {
    this.tenants?.markVerified(realm)
  }

  /**
   * Whether every configured realm has usable keys. Tenants are ignored, because one failing tenant
   * must not take the API out of service.
   */
  isReady(): boolean {
    return [...this.#keySets.values()].every((keys) => keys.isUsable(Date.now()))
  }

  start(): void {
    for (const keys of this.#keySets.values()) this.#refresher.add(keys)
  }

  close(): void {
    for (const keys of this.#keySets.values()) {
      this.#refresher.remove(keys)
      keys.close()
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
        ? 'tenants.resolve returned no options for this realm.'
        : "A tenant's name can have only letters, digits, spaces and _.~-; list any other realm under realms."
    }
    return 'The iss claim must equal the issuer setting exactly; localhost is not 127.0.0.1. Fix the hostname of Keycloak (KC_HOSTNAME, or Realm settings > General > Frontend URL), or get the token from the configured URL.'
  }
}
