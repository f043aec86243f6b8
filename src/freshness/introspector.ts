import { introspect, TransientRefusal } from '../keycloak/introspection.js'
import type { Scheduler, Send } from '../keycloak/scheduler/scheduler.js'
import type { WaitBudget, WaitBudgetSource } from '../keycloak/scheduler/wait-budget.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import type { Log } from '../lib/log.js'
import type { Principal } from '../principal.js'
import { Refusal, unlessRefused } from '../refusal.js'
import type { TokenCache } from '../token/cache.js'
import type { TokenSettings } from '../token/settings.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { ResultCache, REFUSAL_BYTES, type Loaded } from './result-cache.js'
import { encodeDiff, buildIntrospectedPrincipal } from './introspected-principal.js'
import { stateOf, type CachedResult, type IntrospectionResult } from './token-state.js'
import type { RealmWatch } from './watch/realm-watch.js'
import type { WatchManager } from './watch/watch-manager.js'

/**
 * The result cache gets this many bytes for each slot of the token cache. That is enough for about
 * ten results whose claims equal the token's.
 */
const BYTES_PER_SLOT = 4000
const MIN_SLOTS = 10_000
const NO_EVENT_KEYS: readonly string[] = []

type PrincipalOrRefusal = Principal | Refusal

export interface IntrospectorDeps {
  readonly settings: TokenSettings & { readonly cacheSize: number }
  readonly tokens: TokenCache
  readonly watches: WatchManager
  readonly scheduler: Scheduler
  readonly log: Log
}

/**
 * Resolves the principal of a token that has passed every local check. The principal comes from the
 * token's own claims, or from Keycloak's introspection endpoint when those are not enough.
 */
export class Introspector {
  readonly #deps: IntrospectorDeps
  readonly #results: ResultCache<IntrospectionResult>

  constructor(deps: IntrospectorDeps) {
    const { settings, watches, scheduler } = deps
    this.#deps = deps
    this.#results = new ResultCache(
      watches,
      scheduler,
      settings.cacheSize && Math.max(settings.cacheSize, MIN_SLOTS) * BYTES_PER_SLOT,
    )
  }

  /**
   * Calls Keycloak only if the token is lightweight or needs a re-check, and no fresh result is
   * cached.
   */
  resolvePrincipal(
    token: VerifiedToken,
    source: WaitBudgetSource,
  ): MaybePromise<PrincipalOrRefusal> {
    const watch = this.#deps.watches.watchFor(token.realm)
    const catchingUp = watch?.catchUp()
    if (catchingUp) {
      return unlessRefused(
        source.waitBudget.wait(catchingUp),
        () => this.#cachedPrincipal(token, watch) ?? this.#fetchPrincipal(token, source.waitBudget),
      )
    }
    return this.#cachedPrincipal(token, watch) ?? this.#fetchPrincipal(token, source.waitBudget)
  }

  /**
   * Introspects the token without reading the cache, for routes with `introspect: true`. The
   * request still waits for the watch to catch up, because cached permissions depend on the watch.
   */
  introspect(token: VerifiedToken, waitBudget: WaitBudget): MaybePromise<PrincipalOrRefusal> {
    if (token.realm.options.introspection) {
      return unlessRefused(
        waitBudget.wait(this.#deps.watches.watchFor(token.realm)?.catchUp()),
        () => this.#fetchPrincipal(token, waitBudget),
      )
    }
    return new Refusal('access_denied', {
      actual: 'a realm without the introspection option',
      hint: 'This route uses introspect. Set the introspection option on every realm whose tokens may call the route.',
    })
  }

  #cachedPrincipal(
    token: VerifiedToken,
    watch: RealmWatch | undefined,
  ): PrincipalOrRefusal | undefined {
    if (token.principal && !(watch && needsRecheck(token, watch))) return token.principal
    const previous = stateOf(token).introspection
    if (previous && this.#results.isFresh(previous.result, token)) return previous.principal
    const result = this.#results.get(token, '')
    return result && this.#principalFrom(result, token)
  }

  async #fetchPrincipal(token: VerifiedToken, waitBudget: WaitBudget): Promise<PrincipalOrRefusal> {
    const result = await this.#results.fetch(
      token,
      { key: '', load: this.#load.bind(this, token) },
      waitBudget,
    )
    return result instanceof Refusal ? result : this.#principalFrom(result, token)
  }

  async #load(token: VerifiedToken, send: Send): Promise<Loaded<IntrospectionResult> | Refusal> {
    const response = await introspect(token, this.#deps.settings.fetch, send)
    if (response instanceof Refusal && response.statusCode === 503) return response
    const value = response instanceof Refusal ? response : encodeDiff(response, token.claims)
    return {
      value,
      subject: token.claims.sub ?? (response instanceof Refusal ? undefined : response.sub),
      eventTargets: NO_EVENT_KEYS,
      lastsUntilEvent: token.principal !== undefined && !(response instanceof TransientRefusal),
      bytes: shouldCacheResult(token) ? sizeInBytes(value) : undefined,
    }
  }

  #principalFrom(
    result: CachedResult<IntrospectionResult>,
    token: VerifiedToken,
  ): PrincipalOrRefusal {
    const { settings, tokens, log } = this.#deps
    const state = stateOf(token)
    if (state.introspection?.result === result) return state.introspection.principal
    const { value } = result
    const principal =
      value instanceof Refusal ? value : buildIntrospectedPrincipal(value, token, settings, log)
    if (shouldCacheResult(token)) {
      state.introspection = { result, principal }
      tokens.set(token, sizeInBytes(value))
    }
    return principal
  }
}

/** Cached results are only read for lightweight tokens and in realms with `watch`. */
const shouldCacheResult = ({ principal, realm }: VerifiedToken): boolean =>
  !principal || Boolean(realm.options.watch)

const sizeInBytes = (value: IntrospectionResult): number =>
  value instanceof Refusal ? REFUSAL_BYTES : value.length

/**
 * Whether the token's claims may be out of date, because an event has affected the token or the
 * watch is not trusted. The lookup of events runs once per token and generation.
 */
function needsRecheck(token: VerifiedToken, watch: RealmWatch): boolean {
  if (!watch.isTrusted()) return true
  const state = stateOf(token)
  if (state.checkedGeneration !== watch.generation) {
    state.needsRecheck = watch.lastInvalidationOf(token.claims, token.claims.sub) > 0
    state.checkedGeneration = watch.generation
  }
  return state.needsRecheck
}
