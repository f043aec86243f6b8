import { LRUCache } from 'lru-cache'
import pLimit from 'p-limit'
import type { Log } from '../../lib/log.js'
import { messageOf } from '../../lib/show.js'
import { RateLimitedLog } from '../../lib/rate-limited-log.js'
import { withTimeoutAndRetry } from '../../lib/timeout.js'
import { Refusal } from '../../refusal.js'
import {
  parseTenantOptions,
  type KeycloakSettings,
  type RealmOptions,
  type TenantsOptions,
} from '../options.js'

const MAX_CACHED_RESOLUTIONS = 10_000
const MAX_CONCURRENT_CALLS = 100
const MAX_PENDING_LOOKUPS = 5000
const MIN_COOLDOWN_MS = 1000

/**
 * A tenant's name is used in URLs and passed to `resolve`, so the name may not contain characters
 * that are special to a URL parser or a query language. A name has at most 255 characters, starts
 * with a letter, digit or underscore, and does not end with a space.
 */
const TENANT_NAME = /^[\p{L}\p{N}_](?:[\p{L}\p{M}\p{N}_.~ -]{0,253}[\p{L}\p{M}\p{N}_.~-])?$/u

/** The outcome of calling `tenants.resolve` for a name. */
export interface Resolution {
  /** `undefined` if the name is not a tenant, or a refusal if resolving it failed. */
  readonly options: RealmOptions | Refusal | undefined
  /** Whether `resolve` returned a value, even an invalid one. False if it threw or timed out. */
  readonly didReturn: boolean
  readonly resolvedAtMs: number
}

/**
 * Whether a cooldown that began at `sinceMs` is still running. It lasts for `keys.cooldownSeconds`,
 * but at least `MIN_COOLDOWN_MS`. The absolute difference keeps a clock that was set back from
 * extending the cooldown.
 */
export const isWithinCooldown = (sinceMs: number, { keys }: KeycloakSettings): boolean =>
  Math.abs(Date.now() - sinceMs) < Math.max(keys.cooldownSeconds * 1000, MIN_COOLDOWN_MS)

export function tooManyNewTenants(): Refusal {
  return new Refusal('issuer_unavailable', {
    actual: 'too many tokens from realms whose keys have not been fetched',
    hint: 'Someone may be sending tokens with forged issuers. Make tenants.resolve return undefined for names that are not tenants.',
  })
}

/** Calls `tenants.resolve` with limited concurrency, and briefly caches the results. */
export class TenantResolver {
  readonly #options: TenantsOptions
  readonly #settings: KeycloakSettings
  readonly #cache = new LRUCache<string, Resolution>({ max: MAX_CACHED_RESOLUTIONS })
  /** The lookups that are queued or running, by tenant name. */
  readonly #pendingLookups = new Map<string, Promise<Resolution>>()
  // A tenant is verified once one of its tokens has passed signature verification. Verified tenants
  // have their own concurrency limit. Otherwise a flood of invented names could delay the call that
  // reveals that a verified tenant has been removed.
  readonly #limitUnverified = pLimit(MAX_CONCURRENT_CALLS)
  readonly #limitVerified = pLimit(MAX_CONCURRENT_CALLS)
  readonly #failureLog: RateLimitedLog

  constructor(options: TenantsOptions, settings: KeycloakSettings, log: Log) {
    this.#options = options
    this.#settings = settings
    this.#failureLog = new RateLimitedLog((fields) =>
      log.error(fields, 'realmgate: tenants.resolve failed'),
    )
  }

  /**
   * Returns the tenant name in an issuer URL, or `undefined` if the URL has no valid one. Only the
   * percent-encoding that Keycloak itself produces is accepted.
   */
  nameOf(issuer: string): string | undefined {
    const prefix = `${this.#options.baseUrl}/realms/`
    if (!issuer.startsWith(prefix)) return undefined
    try {
      const name = decodeURIComponent(issuer.slice(prefix.length))
      return TENANT_NAME.test(name) && this.issuerOf(name) === issuer ? name : undefined
    } catch {
      return undefined
    }
  }

  issuerOf(name: string, baseUrl = this.#options.baseUrl): string {
    return `${baseUrl}/realms/${encodeURIComponent(name)}`
  }

  /** Resolves a name from an unverified token. Concurrent lookups of a name share one call. */
  async lookUp(name: string): Promise<Resolution> {
    const cached = this.#cache.get(name)
    if (cached && this.#isFresh(cached)) return cached
    let pending = this.#pendingLookups.get(name)
    if (!pending) {
      if (this.#pendingLookups.size >= MAX_PENDING_LOOKUPS) {
        return { options: tooManyNewTenants(), didReturn: false, resolvedAtMs: Date.now() }
      }
      pending = this.#limitUnverified(() => this.#resolve(name)).finally(() =>
        this.#pendingLookups.delete(name),
      )
      this.#pendingLookups.set(name, pending)
    }
    return pending
  }

  /** Resolves a verified tenant again, bypassing the cache. */
  resolveAgain(name: string): Promise<Resolution> {
    return this.#limitVerified(() => this.#resolve(name))
  }

  close(): void {
    this.#limitVerified.clearQueue()
    this.#failureLog.flush()
  }

  /**
   * Whether a cached resolution can be reused. Every resolution expires after the cooldown. A
   * tenant's options expire after `keys.refreshSeconds` if that is sooner.
   */
  #isFresh({ options, resolvedAtMs }: Resolution): boolean {
    const isTenant = options !== undefined && !(options instanceof Refusal)
    return (
      isWithinCooldown(resolvedAtMs, this.#settings) &&
      (!isTenant || Date.now() - resolvedAtMs < this.#settings.keys.refreshSeconds * 1000)
    )
  }

  async #resolve(name: string): Promise<Resolution> {
    const { baseUrl, internalBaseUrl = baseUrl, resolve } = this.#options
    let didReturn = false
    let options: Resolution['options']
    try {
      const result = await withTimeoutAndRetry(this.#settings, () => resolve(name))
      didReturn = true
      const urls = {
        issuer: this.issuerOf(name),
        internalUrl: this.issuerOf(name, internalBaseUrl),
      }
      options =
        result === undefined || result === null
          ? undefined
          : { ...parseTenantOptions(result, name), ...urls }
    } catch (error) {
      this.#failureLog.add(name, { err: error, tenant: name })
      options = new Refusal('issuer_unavailable', {
        expected: 'a result from tenants.resolve',
        actual: messageOf(error),
      })
    }
    const resolution = { options, didReturn, resolvedAtMs: Date.now() }
    this.#cache.set(name, resolution)
    return resolution
  }
}
