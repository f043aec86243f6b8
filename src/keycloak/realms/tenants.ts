import { isDeepStrictEqual } from 'node:util'
import { LRUCache } from 'lru-cache'
import { andThen, type MaybePromise } from '../../lib/maybe-promise.js'
import type { Log } from '../../lib/log.js'
import { Refusal } from '../../refusal.js'
import { FirstFetchLimiter } from './first-fetch-limiter.js'
import { KeyRefresher } from '../keys/key-refresher.js'
import { KeySet } from '../keys/key-set.js'
import type { KeycloakSettings, RealmOptions, TenantsOptions } from '../options.js'
import type { Realm } from './realm.js'
import type { SigningKey } from '../keys/signing-key.js'
import { isWithinCooldown, TenantResolver, tooManyNewTenants } from './tenant-resolver.js'

const MAX_VERIFIED = 5000
const MAX_UNVERIFIED = 200
const MAX_WAITING = 5000

interface Tenant {
  readonly name: string
  realm: Realm
  resolvedAtMs: number
  timer?: NodeJS.Timeout
}

/** The issuers whose realms list one and the same key. */
export interface KeyWithIssuers {
  readonly key: SigningKey
  readonly issuers: string[]
}

type Found = Realm | Refusal | undefined

/**
 * Realms that we learn of through tokens. Anyone can write an `iss`, so a tenant is unverified until one of its signatures
 * is: it has no timers, counts against the cap on fetches, and can push out only other unverified ones.
 */
export class Tenants {
  readonly resolver: TenantResolver
  readonly #settings: KeycloakSettings
  readonly #log: Log
  readonly #refresher: KeyRefresher
  readonly #firstFetches: FirstFetchLimiter
  readonly #verified = new LRUCache<string, Tenant>({
    max: MAX_VERIFIED,
    dispose: (tenant) => this.#drop(tenant),
  })
  readonly #unverified = new LRUCache<string, Tenant & { fetchedAtMs: number }>({
    max: MAX_UNVERIFIED,
    // Only `markVerified` deletes. A realm that leaves in another way has no timer, so its keys must not live on in a remembered token.
    dispose: ({ realm }, _issuer, reason) => void (reason !== 'delete' && realm.keys.close()),
  })
  readonly #adding = new Map<string, Promise<Found>>()
  /** Made when it is needed, and dropped when a verified tenant or a key of one comes or goes. */
  #byKid: Map<string, Map<string, KeyWithIssuers>> | undefined
  #closed = false

  constructor(options: TenantsOptions, settings: KeycloakSettings, log: Log) {
    this.resolver = new TenantResolver(options, settings, log)
    this.#settings = settings
    this.#log = log
    this.#refresher = new KeyRefresher(settings.keys, log, false)
    this.#firstFetches = new FirstFetchLimiter(settings)
  }

  /** The verified tenants, unless there are more than `limit`. */
  verifiedIfAtMost(limit: number): Realm[] {
    return this.#verified.size > limit ? [] : [...this.#verified.values()].map(({ realm }) => realm)
  }

  /** `peek`, because an unverified token must not decide which tenant goes last. */
  verified(issuer: string): Realm | undefined {
    return this.#verified.peek(issuer)?.realm
  }

  /** The verified tenants that list a key with this id. */
  keysWithId(kid: string): KeyWithIssuers[] {
    return [...((this.#byKid ??= this.#indexByKid()).get(kid)?.values() ?? [])]
  }

  /** Fetches no keys. */
  optionsOf(issuer: string): MaybePromise<RealmOptions | Refusal | undefined> {
    const known = this.verified(issuer) ?? this.#recentlyFetched(issuer)
    if (known) return known.options
    const name = this.resolver.nameOf(issuer)
    return name === undefined
      ? undefined
      : andThen(this.resolver.lookUp(name), ({ options }) => options)
  }

  find(issuer: string): MaybePromise<Found> {
    const known = this.verified(issuer) ?? this.#recentlyFetched(issuer)
    if (known) return known
    const name = this.resolver.nameOf(issuer)
    if (name === undefined) return undefined
    let adding = this.#adding.get(issuer)
    if (!adding) {
      if (this.#adding.size >= MAX_WAITING) return tooManyNewTenants()
      adding = this.#add(issuer, name).finally(() => this.#adding.delete(issuer))
      this.#adding.set(issuer, adding)
    }
    return adding
  }

  markVerified(realm: Realm): void {
    const { issuer } = realm.options
    if (this.#verified.get(issuer) || this.#closed) return
    const tenant = this.#unverified.peek(issuer)
    if (tenant?.realm !== realm) return
    this.#unverified.delete(issuer)
    this.#firstFetches.prove(realm.keys)
    this.#verified.set(issuer, tenant)
    this.#byKid = undefined
    this.#refresher.add(realm.keys)
    this.#scheduleReview(tenant)
  }

  close(): void {
    this.#closed = true
    this.#verified.clear()
    this.#refresher.close()
    this.resolver.close()
  }

  /** A realm that does exist is not fetched again, or forged tokens for a few idle tenants could use up the cap in every cooldown. */
  #recentlyFetched(issuer: string): Realm | undefined {
    const tenant = this.#unverified.get(issuer)
    if (!tenant) return undefined
    const { realm, fetchedAtMs } = tenant
    const isFresh =
      realm.keys.isUsable(Date.now()) &&
      Math.abs(Date.now() - fetchedAtMs) < this.#settings.keys.refreshSeconds * 1000
    return isFresh || isWithinCooldown(fetchedAtMs, this.#settings) ? realm : undefined
  }

  async #add(issuer: string, name: string): Promise<Found> {
    const { options, atMs: resolvedAtMs } = await this.resolver.lookUp(name)
    if (options === undefined || options instanceof Refusal) return options
    const address = { issuers: [issuer], internalUrl: options.internalUrl ?? issuer }
    const keys: KeySet = new KeySet(
      address,
      this.#settings,
      this.#log,
      (_keys, failure, hasChanged) => {
        if (hasChanged && this.verified(issuer)?.keys === keys) this.#byKid = undefined
        this.#refresher.attempted(keys, failure)
      },
    )
    if (!(await this.#firstFetches.fetch(keys))) return tooManyNewTenants()
    // A token may have been verified with keys that were fetched earlier, and only those have a timer.
    const verified = this.verified(issuer)
    if (verified) {
      this.#firstFetches.prove(keys)
      keys.close()
      return verified
    }
    const realm = { options, keys, outdated: false }
    this.#unverified.set(issuer, { name, realm, resolvedAtMs, fetchedAtMs: Date.now() })
    return realm
  }

  /** Each tenant has a timer of its own, so that none waits for the answers about the others. */
  #scheduleReview(tenant: Tenant): void {
    const delayMs =
      this.#settings.keys.refreshSeconds * 1000 - Math.max(Date.now() - tenant.resolvedAtMs, 0)
    tenant.timer = setTimeout(() => void this.#review(tenant), Math.max(delayMs, 0)).unref()
  }

  async #review(tenant: Tenant): Promise<void> {
    const { issuer } = tenant.realm.options
    const { options, answered, atMs } = await this.resolver.askAgain(tenant.name)
    if (this.#verified.peek(issuer) !== tenant) return
    if (options === undefined || options instanceof Refusal) {
      if (answered) return void this.#verified.delete(issuer)
    } else if (!isDeepStrictEqual(options, tenant.realm.options)) {
      // Functions such as `rolesFrom` may be new with each answer, so this must be cheap: the keys stay.
      tenant.realm.outdated = true
      tenant.realm = { options, keys: tenant.realm.keys, outdated: false }
    }
    tenant.resolvedAtMs = atMs
    this.#scheduleReview(tenant)
  }

  #drop({ realm, timer }: Tenant): void {
    clearTimeout(timer)
    this.#refresher.remove(realm.keys)
    realm.keys.close()
    this.#byKid = undefined
  }

  #indexByKid(): Map<string, Map<string, KeyWithIssuers>> {
    const byKid = new Map<string, Map<string, KeyWithIssuers>>()
    for (const [issuer, { realm }] of this.#verified.entries()) {
      for (const key of realm.keys.keys) {
        const byId = byKid.get(key.kid) ?? new Map<string, KeyWithIssuers>()
        const holders = byId.get(key.id) ?? { key, issuers: [] }
        holders.issuers.push(issuer)
        byKid.set(key.kid, byId.set(key.id, holders))
      }
    }
    return byKid
  }
}
