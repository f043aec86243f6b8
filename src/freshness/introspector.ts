import { introspect, TransientRefusal } from '../keycloak/introspection.js'
import type { Scheduler, Send } from '../keycloak/scheduler/scheduler.js'
import type { Waiter } from '../keycloak/scheduler/waiter.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import type { Log } from '../lib/log.js'
import type { Principal } from '../principal.js'
import { Refusal, unlessRefused } from '../refusal.js'
import type { TokenCache } from '../token/cache.js'
import type { TokenSettings } from '../token/settings.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { ResultCache, REFUSAL_BYTES, type Loaded } from './result-cache.js'
import { differenceOf, introspectedPrincipal } from './introspected-principal.js'
import { stateOf, type CachedResult, type IntrospectionResult } from './token-state.js'
import type { RealmWatch } from './watch/realm-watch.js'
import type { WatchManager } from './watch/watch-manager.js'

/** The answers get this much for each place in the token cache, which is about ten answers for tokens that have not changed. */
const BYTES_PER_PLACE = 4000
const MIN_PLACES = 10_000
const NO_KEYS: readonly string[] = []

type Result = Principal | Refusal

export interface IntrospectorDeps {
  readonly settings: TokenSettings & { readonly cacheSize: number }
  readonly tokens: TokenCache
  readonly watches: WatchManager
  readonly scheduler: Scheduler
  readonly log: Log
}

/** Returns the principal of a token that has passed every local check: its own, or Keycloak's answer where that is needed. */
export class Introspector {
  readonly #deps: IntrospectorDeps
  readonly #answers: ResultCache<IntrospectionResult>

  constructor(deps: IntrospectorDeps) {
    const { settings, watches, scheduler } = deps
    this.#deps = deps
    this.#answers = new ResultCache(
      watches,
      scheduler,
      settings.cacheSize && Math.max(settings.cacheSize, MIN_PLACES) * BYTES_PER_PLACE,
    )
  }

  /** Keycloak is asked only about a token that is lightweight or needs a re-check, and has no fresh answer. */
  principalOf(token: VerifiedToken, waiter: Waiter): MaybePromise<Result> {
    const watch = this.#deps.watches.of(token.realm)
    const catchingUp = watch?.catchUp()
    if (catchingUp)
      return unlessRefused(
        waiter.wait(catchingUp),
        () => this.#cached(token, watch) ?? this.#fetch(token, waiter),
      )
    return this.#cached(token, watch) ?? this.#fetch(token, waiter)
  }

  /** For `introspect: true`. The watch still has to catch up, since cached permissions depend on it. */
  introspect(token: VerifiedToken, waiter: Waiter): MaybePromise<Result> {
    if (token.realm.options.introspection)
      return unlessRefused(waiter.wait(this.#deps.watches.of(token.realm)?.catchUp()), () =>
        this.#fetch(token, waiter),
      )
    return new Refusal('access_denied', {
      actual: 'a realm without the introspection option',
      hint: 'This route asks for introspect, so give the option to every realm that may call it.',
    })
  }

  #cached(token: VerifiedToken, watch: RealmWatch | undefined): Result | undefined {
    if (token.principal && !(watch && needsRecheck(token, watch))) return token.principal
    const last = stateOf(token).introspection
    if (last && this.#answers.isFresh(last.answer, token)) return last.principal
    const answer = this.#answers.get(token, '')
    return answer && this.#principalFrom(answer, token)
  }

  async #fetch(token: VerifiedToken, waiter: Waiter): Promise<Result> {
    const answer = await this.#answers.fetch(
      token,
      { key: '', load: this.#load.bind(this, token) },
      waiter,
    )
    return answer instanceof Refusal ? answer : this.#principalFrom(answer, token)
  }

  async #load(token: VerifiedToken, send: Send): Promise<Loaded<IntrospectionResult> | Refusal> {
    const response = await introspect(token, this.#deps.settings.fetch, send)
    if (response instanceof Refusal && response.statusCode === 503) return response
    const value = response instanceof Refusal ? response : differenceOf(response, token.claims)
    return {
      value,
      subject: token.claims.sub ?? (response instanceof Refusal ? undefined : response.sub),
      eventKeys: NO_KEYS,
      lastsUntilEvent: token.principal !== undefined && !(response instanceof TransientRefusal),
      bytes: usesCachedAnswers(token) ? bytesOf(value) : undefined,
    }
  }

  #principalFrom(answer: CachedResult<IntrospectionResult>, token: VerifiedToken): Result {
    const { settings, tokens, log } = this.#deps
    const state = stateOf(token)
    if (state.introspection?.answer === answer) return state.introspection.principal
    const { value } = answer
    const principal =
      value instanceof Refusal ? value : introspectedPrincipal(value, token, settings, log)
    if (usesCachedAnswers(token)) {
      state.introspection = { answer, principal }
      tokens.set(token, bytesOf(value))
    }
    return principal
  }
}

const usesCachedAnswers = ({ principal, realm }: VerifiedToken): boolean =>
  !principal || Boolean(realm.options.watch)

const bytesOf = (value: IntrospectionResult): number =>
  value instanceof Refusal ? REFUSAL_BYTES : value.length

/** Whether the token's own claims may be out of date. It is worked out once for each generation. */
function needsRecheck(token: VerifiedToken, watch: RealmWatch): boolean {
  if (!watch.isTrusted()) return true
  const state = stateOf(token)
  if (state.checkedGeneration !== watch.generation) {
    state.needsRecheck = watch.lastInvalidationOf(token.claims, token.claims.sub) > 0
    state.checkedGeneration = watch.generation
  }
  return state.needsRecheck
}
