import { LRUCache } from 'lru-cache'
import { cacheTtlMsOf } from '../keycloak/options.js'
import { userOf, type CallKind, type Send } from '../keycloak/scheduler/call.js'
import type { Scheduler } from '../keycloak/scheduler/scheduler.js'
import { SingleFlight, type Demand } from '../keycloak/scheduler/single-flight.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { digestOf, type CachedResult } from './token-state.js'
import type { Watches } from './watches.js'

/** The estimated size of a cache entry, not counting its key and value. */
const ENTRY_OVERHEAD_BYTES = 250
/** The estimated size of a cached refusal. */
export const REFUSAL_BYTES = 1000

/** What a query's `load` function returns for the cache to store. */
export interface Loaded<T> extends Pick<
  CachedResult<T>,
  'value' | 'subject' | 'eventTargets' | 'lastsUntilEvent'
> {
  /** The estimated size of the value, or `undefined` if the value should not be cached. */
  readonly bytes: number | undefined
  /** How long the result stays fresh. Default: `introspection.cacheSeconds`. */
  readonly ttlMs?: number
}

/** A query to Keycloak about one token: an introspection, a permission request or an exchange. */
export interface Query<T> {
  /** Distinguishes this query from other queries about the same token. */
  readonly key: string
  readonly kind: CallKind
  /** Whose share of the realm's calls it counts against. Default: the token's user. */
  readonly user?: string
  readonly isUrgent?: boolean
  /**
   * What it throws is not cached. The function must not hold a reference to a request, because the
   * call can outlive the request.
   */
  readonly load: (send: Send) => Promise<Loaded<T>>
}

/**
 * Caches the results of queries to Keycloak. Entries are keyed by the token's hash, so they survive
 * the token's eviction from the token cache.
 */
export class ResultCache<T> {
  readonly #watches: Watches
  readonly #scheduler: Scheduler
  readonly #results: LRUCache<string, CachedResult<T>> | undefined
  readonly #calls = new SingleFlight<CachedResult<T>>()

  /** A `maxBytes` of 0 turns caching off. */
  constructor(watches: Watches, scheduler: Scheduler, maxBytes: number) {
    this.#watches = watches
    this.#scheduler = scheduler
    this.#results = maxBytes > 0 ? new LRUCache({ maxSize: maxBytes }) : undefined
  }

  /**
   * Whether a result may still be used: no event has invalidated it, and it has not expired at
   * `atMs` (default: now). Every freshness decision goes through this method.
   */
  isFresh(result: CachedResult<T>, { realm, claims }: VerifiedToken, atMs?: number): boolean {
    if (result.keySet !== realm.keys || result.clientId !== realm.options.introspection?.clientId) {
      return false
    }
    const watch = this.#watches.watchFor(realm)
    // A trusted watch has read all recent events. Call `isTrusted` before comparing generations,
    // because the call may invalidate every result.
    const isWatchTrusted = watch?.isTrusted() === true
    // If the generation has not changed, no event needs to be looked up.
    if (watch && result.generation !== watch.generation) {
      if (
        watch.lastInvalidationOf(claims, result.subject, result.eventTargets) > result.generation
      ) {
        return false
      }
      result.generation = watch.generation
    }
    return (isWatchTrusted && result.lastsUntilEvent) || (atMs ?? Date.now()) < result.expiresAtMs
  }

  get(token: VerifiedToken, key: string): CachedResult<T> | undefined {
    const result = this.#results?.get(cacheKeyOf(token, key))
    return result && this.isFresh(result, token) ? result : undefined
  }

  /** Calls Keycloak even if a result is cached. Concurrent requests share one call. */
  async fetch(
    token: VerifiedToken,
    query: Query<T>,
    signal: AbortSignal,
  ): Promise<CachedResult<T>> {
    // Subtract 1 ms so that, when `introspection.cacheSeconds` is 0, a call sent in the same
    // millisecond counts as fresh.
    const beforeArrivalMs = Date.now() - 1
    const result = await this.#join(token, query, signal)
    if (this.isFresh(result, token, beforeArrivalMs)) return result
    // The shared call may have been sent before this request arrived, so its result can be stale. A
    // second call is sent after the arrival, so its result needs no freshness check.
    return this.#join(token, query, signal)
  }

  #join(token: VerifiedToken, query: Query<T>, signal: AbortSignal): Promise<CachedResult<T>> {
    signal.throwIfAborted()
    const key = cacheKeyOf(token, query.key)
    return this.#calls
      .getOrStart(key, (demand) => this.#load(key, token, query, demand))
      .join(signal)
  }

  async #load(
    key: string,
    { realm, claims }: VerifiedToken,
    query: Query<T>,
    demand: Demand,
  ): Promise<CachedResult<T>> {
    const { kind, user = userOf(claims), isUrgent } = query
    // The result's age counts from the first attempt, so an event that arrives during the call
    // still invalidates the result.
    let firstSend: { generation: number; atMs: number } | undefined
    const loaded = await query.load((attempt) =>
      this.#scheduler.send({ realm, kind, user, isUrgent, demand }, (signal) => {
        firstSend ??= {
          generation: this.#watches.watchFor(realm)?.generation ?? 0,
          atMs: Date.now(),
        }
        return attempt(signal)
      }),
    )
    const { value, subject, eventTargets, lastsUntilEvent, bytes } = loaded
    const { generation = 0, atMs = 0 } = firstSend ?? {}
    const expiresAtMs = atMs + (loaded.ttlMs ?? cacheTtlMsOf(realm.options))
    const clientId = realm.options.introspection?.clientId
    const result = {
      value,
      subject,
      eventTargets,
      lastsUntilEvent,
      expiresAtMs,
      generation,
      keySet: realm.keys,
      clientId,
    }
    if (bytes !== undefined) {
      this.#results?.set(key, result, { size: ENTRY_OVERHEAD_BYTES + key.length + bytes })
    }
    return result
  }
}

const cacheKeyOf = (token: VerifiedToken, key: string): string => digestOf(token) + key
