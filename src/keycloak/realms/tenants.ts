import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import type { Log } from '../../lib/log.js'
import { Refusal } from '../../refusal.js'
import { FirstFetchLimiter } from './first-fetch-limiter.js'
import { KeyRefresher } from '../keys/key-refresher.js'
import { KeySet } from '../keys/key-set.js'
import type { KeycloakSettings, RealmOptions, TenantsOptions } from '../options.js'
import { createRealm, type Realm } from './realm.js'
import type { SigningKey } from '../keys/signing-key.js'
import { isWithinCooldown, TenantResolver, tooManyNewTenants } from './tenant-resolver.js'

const MAX_VERIFIED = 5000
const MAX_UNVERIFIED = 200
const MAX_PENDING_ADDS = 5000

/**
 * A realm that is resolved on demand by `tenants.resolve`, instead of being listed in the options.
 */
interface Tenant {
  readonly name: string
  realm: Realm
  resolvedAtMs: number
  /** Fires when `tenants.resolve` is due to be called again. Only a verified tenant has a timer. */
  timer?: NodeJS.Timeout
}

/** A signing key, and the issuers of all tenants that list this same key. */
export interface KeyWithIssuers {
  readonly key: SigningKey
  readonly issuers: string[]
}

/**
 * Tracks tenant realms, which are discovered from the `iss` of incoming tokens.
 *
 * Anyone can forge an `iss`, so a tenant is unverified until one of its tokens passes signature
 * verification. An unverified tenant has no refresh timers, counts against the limit on first key
 * fetches, and can evict only other unverified tenants.
 */
export class Tenants {
  readonly resolver: TenantResolver
  readonly #settings: KeycloakSettings
  readonly #log: Log
  readonly #refresher: KeyRefresher
  readonly #firstFetchLimiter: FirstFetchLimiter
  readonly #verified = new LRUCache<string, Tenant>({
    max: MAX_VERIFIED,
    dispose: (tenant) => this.#dispose(tenant),
  })
  readonly #unverified = new LRUCache<string, Tenant & { fetchedAtMs: number }>({
    max: MAX_UNVERIFIED,
    // The reason 'delete' comes only from `markVerified`, which goes on using the keys. For an
    // evicted or replaced tenant, close the key set. No timer refreshes those keys, so cached
    // tokens must not rely on them.
    dispose: ({ realm }, _issuer, reason) => {
      if (reason !== 'delete') realm.keys.close()
    },
  })
  /** The `#add` calls in progress, by issuer. Concurrent requests for a tenant share one call. */
  readonly #pendingAdds = new Map<string, Promise<Realm | undefined>>()
  /**
   * An index of the verified tenants' signing keys, by `kid` and then by `contentId`, because
   * different keys can have the same `kid`. The index is built lazily, and discarded whenever the
   * verified tenants or their keys change.
   */
  #keysByKid: Map<string, Map<string, KeyWithIssuers>> | undefined
  #closed = false

  constructor(options: TenantsOptions, settings: KeycloakSettings, log: Log) {
    this.resolver = new TenantResolver(options, settings, log)
    this.#settings = settings
    this.#log = log
    this.#refresher = new KeyRefresher(settings.keys, log, { affectsReadiness: false })
    this.#firstFetchLimiter = new FirstFetchLimiter(settings)
  }

  /** Returns the verified tenants, or an empty list if there are more than `limit`. */
  verifiedIfAtMost(limit: number): Realm[] {
    return this.#verified.size > limit ? [] : [...this.#verified.values()].map(({ realm }) => realm)
  }

  /**
   * Returns a verified tenant's realm. This uses `peek`, because an unverified token must not
   * influence the eviction order.
   */
  getVerified(issuer: string): Realm | undefined {
    return this.#verified.peek(issuer)?.realm
  }

  /**
   * Finds the keys with this `kid` among the verified tenants. Each key is returned with the
   * issuers of the tenants that list that key.
   */
  keysWithKid(kid: string): KeyWithIssuers[] {
    return [...((this.#keysByKid ??= this.#indexByKid()).get(kid)?.values() ?? [])]
  }

  /** Returns a tenant's realm if its keys have been fetched, whether or not it is verified. */
  get(issuer: string): Realm | undefined {
    return this.getVerified(issuer) ?? this.#recentlyFetched(issuer)
  }

  /** Resolves a tenant without fetching its keys. The result is `undefined` if it is not one. */
  async optionsOf(issuer: string): Promise<RealmOptions | undefined> {
    const name = this.resolver.nameOf(issuer)
    const options = name === undefined ? undefined : (await this.resolver.lookUp(name)).options
    if (options instanceof Refusal) throw options
    return options
  }

  /** Resolves a new tenant and fetches its keys. The result is `undefined` if it is not one. */
  async add(issuer: string): Promise<Realm | undefined> {
    const name = this.resolver.nameOf(issuer)
    if (name === undefined) return undefined
    let pending = this.#pendingAdds.get(issuer)
    if (!pending) {
      if (this.#pendingAdds.size >= MAX_PENDING_ADDS) throw tooManyNewTenants()
      pending = this.#add(issuer, name).finally(() => this.#pendingAdds.delete(issuer))
      this.#pendingAdds.set(issuer, pending)
    }
    return pending
  }

  /**
   * Promotes a tenant to verified, and starts refreshing its keys and options in the background.
   */
  markVerified(realm: Realm): void {
    const { issuer } = realm.options
    // Unlike `peek`, `get` marks an already verified tenant as recently used.
    if (this.#verified.get(issuer) || this.#closed) return
    const tenant = this.#unverified.peek(issuer)
    if (tenant?.realm !== realm) return
    this.#unverified.delete(issuer)
    this.#firstFetchLimiter.release(realm.keys)
    this.#verified.set(issuer, tenant)
    this.#keysByKid = undefined
    this.#refresher.add(realm.keys)
    this.#scheduleRevalidation(tenant)
  }

  close(): void {
    this.#closed = true
    this.#verified.clear()
    this.#refresher.close()
    this.resolver.close()
  }

  /**
   * Returns an unverified tenant whose keys were fetched recently. Usable keys are reused for
   * `keys.refreshSeconds`. Otherwise forged tokens could name a few real but idle tenants, and so
   * fill all slots of `FirstFetchLimiter` again after every cooldown. A tenant without usable keys
   * is reused only during the cooldown (`keys.cooldownSeconds`).
   */
  #recentlyFetched(issuer: string): Realm | undefined {
    const tenant = this.#unverified.get(issuer)
    if (!tenant) return undefined
    const { realm, fetchedAtMs } = tenant
    const isFresh =
      realm.keys.isUsable(Date.now()) &&
      Math.abs(Date.now() - fetchedAtMs) < this.#settings.keys.refreshSeconds * 1000
    return isFresh || isWithinCooldown(fetchedAtMs, this.#settings) ? realm : undefined
  }

  /** Resolves a tenant, fetches its keys, and stores it as unverified. */
  async #add(issuer: string, name: string): Promise<Realm | undefined> {
    const { options, resolvedAtMs } = await this.resolver.lookUp(name)
    if (options instanceof Refusal) throw options
    if (options === undefined) return undefined
    const address = { issuers: [issuer], internalUrl: options.internalUrl ?? issuer }
    const keySet: KeySet = new KeySet(
      address,
      this.#settings,
      this.#log,
      (_keySet, failure, hasChanged) => {
        if (hasChanged && this.getVerified(issuer)?.keys === keySet) this.#keysByKid = undefined
        this.#refresher.recordAttempt(keySet, failure)
      },
    )
    if (!(await this.#firstFetchLimiter.fetch(keySet))) throw tooManyNewTenants()
    // During the fetch, the tenant may have been verified with an earlier key set. Keep that key
    // set, because it is the one with a refresh timer.
    const verifiedRealm = this.getVerified(issuer)
    if (verifiedRealm) {
      this.#firstFetchLimiter.release(keySet)
      keySet.close()
      return verifiedRealm
    }
    const realm = createRealm(options, keySet, { settings: this.#settings, log: this.#log })
    this.#unverified.set(issuer, { name, realm, resolvedAtMs, fetchedAtMs: Date.now() })
    return realm
  }

  /**
   * Schedules the next `tenants.resolve` call for a verified tenant. Each tenant has its own timer,
   * so a slow call for one tenant does not delay the others.
   */
  #scheduleRevalidation(tenant: Tenant): void {
    const delayMs =
      this.#settings.keys.refreshSeconds * 1000 - Math.max(Date.now() - tenant.resolvedAtMs, 0)
    tenant.timer = setTimeout(() => void this.#revalidate(tenant), Math.max(delayMs, 0)).unref()
  }

  /** Calls `tenants.resolve` again, and then keeps, updates or removes the tenant. */
  async #revalidate(tenant: Tenant): Promise<void> {
    const { issuer } = tenant.realm.options
    const { options, didReturn, resolvedAtMs } = await this.resolver.resolveAgain(tenant.name)
    if (this.#verified.peek(issuer) !== tenant) return
    if (options === undefined || options instanceof Refusal) {
      // Keep the tenant if `resolve` threw or timed out, since that may be temporary.
      if (didReturn) {
        this.#verified.delete(issuer)
        return
      }
    } else if (!isDeepStrictEqual(options, tenant.realm.options)) {
      // Function options such as `rolesFrom` may be new objects in every result, so the options can
      // differ each time. The keys are reused to keep this update cheap.
      tenant.realm.hasOutdatedOptions = true
      tenant.realm = createRealm(options, tenant.realm.keys, {
        settings: this.#settings,
        log: this.#log,
        previous: tenant.realm,
      })
    }
    tenant.resolvedAtMs = resolvedAtMs
    this.#scheduleRevalidation(tenant)
  }

  #dispose({ realm, timer }: Tenant): void {
    clearTimeout(timer)
    this.#refresher.remove(realm.keys)
    realm.keys.close()
    this.#keysByKid = undefined
  }

  #indexByKid(): Map<string, Map<string, KeyWithIssuers>> {
    const byKid = new Map<string, Map<string, KeyWithIssuers>>()
    for (const [issuer, { realm }] of this.#verified.entries()) {
      for (const key of realm.keys.keys) {
        const byContentId = byKid.get(key.kid) ?? new Map<string, KeyWithIssuers>()
        const entry = byContentId.get(key.contentId) ?? { key, issuers: [] }
        entry.issuers.push(issuer)
        byKid.set(key.kid, byContentId.set(key.contentId, entry))
      }
    }
    return byKid
  }
}
