import { LRUCache } from 'lru-cache'
import pLimit from 'p-limit'
import type { MaybePromise } from '../../lib/maybe-promise.js'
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

const MAX_REMEMBERED = 10_000
const MAX_AT_ONCE = 100
const MAX_WAITING = 5000
const MIN_WINDOW_MS = 1000

/** The name goes into URLs and to `resolve`, so it holds nothing that a URL parser or a query language gives a meaning to. */
const TENANT_NAME = /^[\p{L}\p{N}_](?:[\p{L}\p{M}\p{N}_.~ -]{0,253}[\p{L}\p{M}\p{N}_.~-])?$/u

/** What `tenants.resolve` said of a name. */
export interface Resolution {
  /** `undefined` if it is no tenant's. */
  readonly options: RealmOptions | Refusal | undefined
  /** False if `resolve` threw or took too long. An answer that is not valid is still an answer. */
  readonly answered: boolean
  readonly atMs: number
}

export const isWithinCooldown = (atMs: number, { keys }: KeycloakSettings): boolean =>
  Math.abs(Date.now() - atMs) < Math.max(keys.cooldownSeconds * 1000, MIN_WINDOW_MS)

export function tooManyNewTenants(): Refusal {
  return new Refusal('issuer_unavailable', {
    actual: 'too many tokens that name realms whose keys we do not have',
    hint: 'Someone may be inventing issuers. Have tenants.resolve return undefined for names that are not tenants.',
  })
}

/** Asks `tenants.resolve`, a bounded number of times at once. */
export class TenantResolver {
  readonly #options: TenantsOptions
  readonly #settings: KeycloakSettings
  readonly #recent = new LRUCache<string, Resolution>({ max: MAX_REMEMBERED })
  readonly #asking = new Map<string, Promise<Resolution>>()
  // Apart, so that invented names cannot hold up the news that a tenant has left.
  readonly #limitNew = pLimit(MAX_AT_ONCE)
  readonly #limitKnown = pLimit(MAX_AT_ONCE)
  readonly #failures: RateLimitedLog

  constructor(options: TenantsOptions, settings: KeycloakSettings, log: Log) {
    this.#options = options
    this.#settings = settings
    this.#failures = new RateLimitedLog((fields) =>
      log.error(fields, 'realmgate: tenants.resolve failed'),
    )
  }

  /** Keycloak percent-encodes the name, and only that one spelling counts. */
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

  /** For a name from a token that is not verified. */
  lookUp(name: string): MaybePromise<Resolution> {
    const recent = this.#recent.get(name)
    if (recent && this.#isCurrent(recent)) return recent
    let asking = this.#asking.get(name)
    if (!asking) {
      if (this.#asking.size >= MAX_WAITING)
        return { options: tooManyNewTenants(), answered: false, atMs: Date.now() }
      asking = this.#limitNew(() => this.#resolve(name)).finally(() => this.#asking.delete(name))
      this.#asking.set(name, asking)
    }
    return asking
  }

  askAgain(name: string): Promise<Resolution> {
    return this.#limitKnown(() => this.#resolve(name))
  }

  close(): void {
    this.#limitKnown.clearQueue()
    this.#failures.flush()
  }

  #isCurrent({ options, atMs }: Resolution): boolean {
    const isTenant = options !== undefined && !(options instanceof Refusal)
    return (
      isWithinCooldown(atMs, this.#settings) &&
      (!isTenant || Date.now() - atMs < this.#settings.keys.refreshSeconds * 1000)
    )
  }

  async #resolve(name: string): Promise<Resolution> {
    const { baseUrl, internalBaseUrl = baseUrl, resolve } = this.#options
    let answered = false
    let options: Resolution['options']
    try {
      const given = await withTimeoutAndRetry(this.#settings, () => resolve(name))
      answered = true
      const urls = {
        issuer: this.issuerOf(name),
        internalUrl: this.issuerOf(name, internalBaseUrl),
      }
      options =
        given === undefined || given === null
          ? undefined
          : { ...parseTenantOptions(given, name), ...urls }
    } catch (error) {
      this.#failures.add(name, { err: error, tenant: name })
      options = new Refusal('issuer_unavailable', {
        expected: 'an answer from tenants.resolve',
        actual: messageOf(error),
      })
    }
    const resolution = { options, answered, atMs: Date.now() }
    this.#recent.set(name, resolution)
    return resolution
  }
}
