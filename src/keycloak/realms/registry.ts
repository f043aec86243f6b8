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

/** Every realm that is trusted. Each URL that we contact is built from the options, never taken from a token. */
export class RealmRegistry {
  readonly tenants: Tenants | undefined
  readonly #configured = new Map<string, Realm>()
  readonly #keySets = new Map<string, KeySet>()
  readonly #refresher: KeyRefresher
  readonly #tenantPrefix: string | undefined
  readonly #expected: string

  constructor(settings: KeycloakSettings, log: Log) {
    const refresher = (this.#refresher = new KeyRefresher(settings.keys, log, true))
    for (const options of settings.realms) {
      const internalUrl = internalUrlOf(options)
      const issuers = settings.realms
        .filter((other) => internalUrlOf(other) === internalUrl)
        .map(({ issuer }) => issuer)
      const keys =
        this.#keySets.get(internalUrl) ??
        new KeySet({ issuers, internalUrl }, settings, log, (set, failure) =>
          refresher.attempted(set, failure),
        )
      this.#keySets.set(internalUrl, keys)
      this.#configured.set(options.issuer, { options, keys, outdated: false })
      if (toList(options.audience).includes('account')) {
        const hint =
          'Keycloak gives this audience to nearly every token of the realm. Make a client for the API, and add an Audience mapper to the clients that call it.'
        log.warn(
          { issuer: options.issuer, hint },
          'realmgate: the audience "account" does not single out this API',
        )
      }
    }
    this.tenants = settings.tenants && new Tenants(settings.tenants, settings, log)
    this.#tenantPrefix = settings.tenants && `${settings.tenants.baseUrl}/realms/`
    const tenantIssuer = settings.tenants ? [`${this.#tenantPrefix}<a known tenant>`] : []
    this.#expected = [...this.#configured.keys(), ...tenantIssuer]
      .map((issuer) => `"${issuer}"`)
      .join(' or ')
  }

  /** Whether the tokens of more than one realm are accepted, so that a role's name alone says too little. */
  get hasMultipleRealms(): boolean {
    return this.tenants !== undefined || this.#keySets.size > 1
  }

  get configured(): Realm[] {
    return [...this.#configured.values()]
  }

  /** The realm under each of its names. */
  aliasesOf(realm: Realm): Realm[] {
    return realm.keys.address.issuers.map((issuer) => this.#configured.get(issuer) ?? realm)
  }

  /** Whether a token with this `iss` could ever be accepted. */
  mayTrust(issuer: string): boolean {
    return this.#configured.has(issuer) || this.tenants?.resolver.nameOf(issuer) !== undefined
  }

  find(iss: unknown): MaybePromise<Realm | Refusal> {
    const found =
      typeof iss === 'string' ? (this.#configuredAs(iss) ?? this.tenants?.find(iss)) : undefined
    return andThen(found, (realm) => realm ?? this.#untrusted(iss))
  }

  /** For a token that can be refused without its signature: no keys are fetched for a new tenant. */
  optionsOf(iss: unknown): MaybePromise<RealmOptions | Refusal> {
    const found =
      typeof iss === 'string'
        ? (this.#configuredAs(iss)?.options ?? this.tenants?.optionsOf(iss))
        : undefined
    return andThen(found, (options) => options ?? this.#untrusted(iss))
  }

  /** Tells that a signature of this realm has been verified. */
  markVerified(realm: Realm): void {
    this.tenants?.markVerified(realm)
  }

  /** Tenants do not count: one tenant's trouble must not take the API out of service. */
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

  /** The options hold URLs as Keycloak spells them. Another provider may leave an accent as it is. */
  #configuredAs(iss: string): Realm | undefined {
    return this.#configured.get(iss) ?? this.#configured.get(withEncodedPath(iss))
  }

  #untrusted(iss: unknown): Refusal {
    return new Refusal('issuer_untrusted', {
      expected: this.#expected,
      actual: show(iss),
      hint: this.#hintFor(iss),
    })
  }

  #hintFor(iss: unknown): string {
    if (typeof iss === 'string' && iss.endsWith('/realms/master'))
      return 'The master realm is for administering Keycloak. Get the token from the realm of this API.'
    if (
      typeof iss === 'string' &&
      this.#tenantPrefix !== undefined &&
      iss.startsWith(this.#tenantPrefix)
    ) {
      return this.mayTrust(iss)
        ? 'tenants.resolve gave no options for this realm.'
        : "A tenant's name can have only letters, digits, spaces and _.~-; list any other realm under realms."
    }
    return 'The iss claim must equal the issuer setting exactly; localhost is not 127.0.0.1. Fix the hostname of Keycloak (KC_HOSTNAME, or Realm settings > General > Frontend URL), or get the token from the configured URL.'
  }
}
