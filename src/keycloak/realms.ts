import { placeOf, type Settings } from '../options.js'
import type { Refusal } from '../refusal.js'
import { toList, type Eventually } from '../values.js'
import { KeySet, type Log } from './key-set.js'
import { untrustedIssuer, type Realm } from './realm.js'
import { Tenants } from './tenants.js'

/** Every realm that is trusted. Each URL that we contact is built from the options, never taken from a token. */
export class Realms {
  readonly #configured = new Map<string, Realm>()
  readonly #keySets = new Map<string, KeySet>()
  readonly #tenants: Tenants | undefined
  readonly #expected: string

  constructor(settings: Settings, log: Log) {
    for (const options of settings.realms) {
      const internalUrl = placeOf(options)
      const issuers = settings.realms.filter((other) => placeOf(other) === internalUrl).map(({ issuer }) => issuer)
      const keys = this.#keySets.get(internalUrl) ?? new KeySet({ issuers, internalUrl }, settings, log)
      this.#keySets.set(internalUrl, keys)
      this.#configured.set(options.issuer, { options, keys })
      if (toList(options.audience).includes('account')) {
        const hint =
          'Keycloak gives this audience to nearly every token of the realm. Make a client for the API, and add an Audience mapper to the clients that call it.'
        log.warn({ issuer: options.issuer, hint }, 'realmgate: the audience "account" does not single out this API')
      }
    }
    this.#tenants = settings.tenants && new Tenants(settings.tenants, settings, log)
    const tenantIssuer = settings.tenants ? [`${settings.tenants.baseUrl}/realms/<a known tenant>`] : []
    this.#expected = [...this.#configured.keys(), ...tenantIssuer].map((issuer) => `"${issuer}"`).join(' or ')
  }

  /** Whether the tokens of more than one realm are accepted, so that a role's name alone says too little. */
  get several(): boolean {
    return this.#tenants !== undefined || this.#keySets.size > 1
  }

  get configured(): Realm[] {
    return [...this.#configured.values()]
  }

  /** The configured realms, and the tenants that have been met. */
  get known(): Realm[] {
    return [...this.#configured.values(), ...(this.#tenants?.known ?? [])]
  }

  /** The realm under each of its names. */
  namesOf(realm: Realm): Realm[] {
    return realm.keys.address.issuers.map((issuer) => this.#configured.get(issuer) ?? realm)
  }

  /** Whether a token with this `iss` could ever be accepted. */
  mayTrust(issuer: string): boolean {
    return this.#configured.has(issuer) || this.#tenants?.nameOf(issuer) !== undefined
  }

  find(iss: unknown): Eventually<Realm | Refusal> {
    const found = typeof iss === 'string' ? (this.#configured.get(iss) ?? this.#tenants?.find(iss)) : undefined
    if (found instanceof Promise) return found.then((realm) => realm ?? untrustedIssuer(this.#expected, iss))
    return found ?? untrustedIssuer(this.#expected, iss)
  }

  /** Tells that a signature of this realm has been verified. */
  confirm(realm: Realm): void {
    this.#tenants?.confirm(realm)
  }

  /** Tenants do not count: one tenant's trouble must not take the API out of service. */
  isReady(): boolean {
    return [...this.#keySets.values()].every((keys) => keys.isUsable(Date.now()))
  }

  start(): void {
    for (const keys of this.#keySets.values()) keys.keepFresh()
    this.#tenants?.start()
  }

  close(): void {
    for (const keys of this.#keySets.values()) keys.close()
    this.#tenants?.close()
  }
}
