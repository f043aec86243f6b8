import { introspect, TransientRefusal } from '../keycloak/introspection.js'
import type { Send } from '../keycloak/scheduler/call.js'
import type { Scheduler } from '../keycloak/scheduler/scheduler.js'
import { abortable, type Deadline } from '../keycloak/scheduler/deadline.js'
import type { Log } from '../lib/log.js'
import type { Actor, Principal } from '../principal.js'
import { asRefusal, Refusal, resultOrRefusal } from '../refusal.js'
import type { TokenCache } from '../token/cache.js'
import type { TokenSettings } from '../token/settings.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { ResultCache, REFUSAL_BYTES, type Loaded } from './result-cache.js'
import { noteIfInactive } from './inactive-tokens.js'
import { encodeDiff, buildIntrospectedPrincipal } from './introspected-principal.js'
import { stateOf, type CachedResult, type IntrospectionResult } from './token-state.js'
import type { RealmWatch } from './watch/realm-watch.js'
import type { Watches } from './watches.js'

/**
 * The result cache gets this many bytes for each slot of the token cache (the `cacheSize` option).
 * That is enough for about ten results whose claims equal the token's.
 */
const BYTES_PER_SLOT = 4000
const MIN_SLOTS = 10_000
/** A token has only one introspection result, so the query's key can be empty. */
const INTROSPECTION_QUERY_KEY = ''
const NO_EXTRA_TARGETS: readonly string[] = []

export interface IntrospectorDeps {
  readonly settings: TokenSettings & { readonly cacheSize: number }
  /** The cache of verified tokens. */
  readonly tokens: TokenCache
  readonly watches: Watches
  readonly scheduler: Scheduler
  readonly log: Log
}

/**
 * Resolves the principal of a token that has passed every local check. The principal comes from the
 * token's own claims, or from Keycloak's introspection endpoint when those are not enough.
 */
export class Introspector {
  readonly #deps: IntrospectorDeps
  readonly #resultCache: ResultCache<IntrospectionResult>

  constructor(deps: IntrospectorDeps) {
    const { settings, watches, scheduler } = deps
    this.#deps = deps
    // `cacheSize: 0` turns the result cache off too.
    const maxBytes = settings.cacheSize && Math.max(settings.cacheSize, MIN_SLOTS) * BYTES_PER_SLOT
    this.#resultCache = new ResultCache(watches, scheduler, maxBytes)
  }

  /**
   * Returns the token's principal. Keycloak is called if `force` is set. Otherwise two kinds of token
   * need an introspection result, and a cached one will do: a lightweight token, and one whose claims
   * may be out of date (see `needsRecheck`).
   */
  async resolvePrincipal(
    token: VerifiedToken,
    force: boolean,
    deadline: Deadline,
  ): Promise<Principal> {
    if (force && !token.realm.options.introspection) {
      throw new Refusal('access_denied', {
        actual: 'a realm without the introspection option',
        hint: 'This route has introspect or impersonated. Set the introspection option on every realm whose tokens may call the route.',
      })
    }
    // Even `force` waits for this, because only the watch invalidates cached permission results.
    const watch = this.#deps.watches.watchFor(token.realm)
    const catchingUp = watch?.catchUp()
    if (catchingUp) await abortable(catchingUp, deadline.signal)
    const principal =
      (force ? undefined : this.#cachedResult(token, watch)) ??
      this.#principalFrom(await this.#fetch(token, watch, deadline.signal), token)
    if (principal instanceof Refusal) throw principal
    return principal
  }

  /** Only introspection can rule out an impersonator, so it is done once for each token. */
  async actorOf(token: VerifiedToken, deadline: Deadline): Promise<Actor | undefined> {
    const known = token.principal?.actor ?? stateOf(token).actor
    if (known !== undefined) return known ?? undefined
    const { actor } = await this.resolvePrincipal(token, true, deadline)
    // The answer is kept with the token, which the cache might not take yet.
    if (!shouldCacheResult(token)) this.#deps.tokens.set(token)
    return actor
  }

  /** Returns the principal if `resolvePrincipal` would return it without waiting. */
  cachedPrincipal(token: VerifiedToken): Principal | undefined {
    const watch = this.#deps.watches.watchFor(token.realm)
    const result = watch?.catchUp() ? undefined : this.#cachedResult(token, watch)
    return result instanceof Refusal ? undefined : result
  }

  /**
   * Until when the token's last introspection result is used without the watch, or 0 if it has
   * none.
   */
  cachedUntilMs(token: VerifiedToken): number {
    return stateOf(token).introspection?.result.expiresAtMs ?? 0
  }

  /** Whether no event has affected the token since `principal` was resolved. It calls nobody. */
  isCurrent(token: VerifiedToken, principal: Principal): boolean {
    const cached = this.#cachedResult(token, this.#deps.watches.watchFor(token.realm))
    // The token's own principal is returned only if no event has ever affected the token.
    return cached !== undefined && (cached === principal || cached === token.principal)
  }

  /** Returns `undefined` if Keycloak must be called. */
  #cachedResult(
    token: VerifiedToken,
    watch: RealmWatch | undefined,
  ): Principal | Refusal | undefined {
    if (token.principal && !(watch && needsRecheck(token, watch))) return token.principal
    const previous = stateOf(token).introspection
    if (previous && this.#resultCache.isFresh(previous.result, token)) return previous.principal
    const result = this.#resultCache.get(token, INTROSPECTION_QUERY_KEY)
    return result && this.#principalFrom(result, token)
  }

  #fetch(
    token: VerifiedToken,
    watch: RealmWatch | undefined,
    signal: AbortSignal,
  ): Promise<CachedResult<IntrospectionResult>> {
    // A user whom an event names may have been disabled, so they do not wait behind a whole realm.
    const isUrgent = (watch?.lastEventNaming(token.claims, token.claims.sub) ?? 0) > 0
    const load = this.#load.bind(this, token)
    const query = { key: INTROSPECTION_QUERY_KEY, kind: 'introspection', isUrgent, load } as const
    return this.#resultCache.fetch(token, query, signal)
  }

  /** A refusal is cached too, unless it is a 503. */
  async #load(token: VerifiedToken, send: Send): Promise<Loaded<IntrospectionResult>> {
    const response = await introspect(token, send).catch(asRefusal)
    if (response instanceof Refusal) {
      if (response.statusCode === 503) throw response
      noteIfInactive(token, response)
    }
    const value = response instanceof Refusal ? response : encodeDiff(response, token.claims)
    return {
      value,
      subject: token.claims.sub ?? (response instanceof Refusal ? undefined : response.sub),
      eventTargets: NO_EXTRA_TARGETS,
      // A lightweight token's result always expires after `introspection.cacheSeconds`. So does a
      // refusal that may be due to a temporary failure.
      lastsUntilEvent: token.principal !== undefined && !(response instanceof TransientRefusal),
      bytes: shouldCacheResult(token) ? sizeInBytes(value) : undefined,
    }
  }

  #principalFrom(
    result: CachedResult<IntrospectionResult>,
    token: VerifiedToken,
  ): Principal | Refusal {
    const { settings, tokens, log } = this.#deps
    const state = stateOf(token)
    if (state.introspection?.result === result) return state.introspection.principal
    const { value } = result
    const principal =
      value instanceof Refusal
        ? value
        : resultOrRefusal(() => buildIntrospectedPrincipal(value, token, settings, log))
    if (!(principal instanceof Refusal)) state.actor ??= principal.actor ?? null
    if (shouldCacheResult(token)) {
      state.introspection = { result, principal }
      // Cache the token with its new size, which includes the result.
      tokens.set(token, sizeInBytes(value))
    }
    return principal
  }
}

/**
 * A cached result is read in only two cases: the token is lightweight (it has no `principal`), or
 * the realm has the `watch` option.
 */
const shouldCacheResult = ({ principal, realm }: VerifiedToken): boolean =>
  !principal || Boolean(realm.options.watch)

const sizeInBytes = (value: IntrospectionResult): number =>
  value instanceof Refusal ? REFUSAL_BYTES : value.length

/**
 * Whether the token's claims may be out of date, because an event has affected the token or the
 * watch may have missed events. The answer is reused until the watch's generation changes.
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
