import { introspect } from '../keycloak/introspection.js'
import type { Eventually } from '../lib/eventually.js'
import type { Json } from '../lib/json.js'
import type { Log } from '../lib/log.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import type { TokenCache } from './cache.js'
import { checkInputFor, firstFailure, IDENTITY_CHECKS } from './claim-checks.js'
import { principalFrom } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'
import type { VerifiedToken } from './verified-token.js'

const DEFAULT_CACHE_SECONDS = 30

/** Facts of the sign-in, which cannot have changed. Roles and all else come from the answer alone, so a removed one stays removed. */
const KEPT_CLAIMS = ['iss', 'exp', 'iat', 'sid', 'acr', 'auth_time', 'cnf']

/** Asks Keycloak about a token that has passed every local check, and makes the answer its principal. */
export class Introspector {
  readonly #settings: TokenSettings
  readonly #cache: TokenCache
  readonly #log: Log
  readonly #asking = new Map<string, Promise<Principal | Refusal>>()

  constructor(settings: TokenSettings, cache: TokenCache, log: Log) {
    this.#settings = settings
    this.#cache = cache
    this.#log = log
  }

  /** For a lightweight token: the answer that is kept, for as long as it lasts. */
  recallOrAsk(token: VerifiedToken): Eventually<Principal | Refusal> {
    const { introspected } = token
    return introspected && Date.now() < introspected.untilMs ? introspected.result : this.ask(token)
  }

  /** Concurrent questions about one token share a call. */
  ask(token: VerifiedToken): Eventually<Principal | Refusal> {
    if (!token.realm.options.introspection) {
      return new Refusal('access_denied', {
        actual: 'a realm without the introspection option',
        hint: 'This route asks for introspect, so give the option to every realm that may call it.',
      })
    }
    const asking = this.#asking.get(token.text) ?? this.#call(token).finally(() => this.#asking.delete(token.text))
    this.#asking.set(token.text, asking)
    return asking
  }

  async #call(token: VerifiedToken): Promise<Principal | Refusal> {
    const answer = await introspect(token.text, token.realm, this.#settings)
    const result = answer instanceof Refusal ? answer : this.#principalFrom(answer, token)
    const isOurTrouble = result instanceof Refusal && result.statusCode === 503
    if (!token.principal && !isOurTrouble) this.#keep(token, result)
    return result
  }

  #principalFrom(answer: Json, token: VerifiedToken): Principal | Refusal {
    const { claims: carried, realm, expiresAt } = token
    for (const name of ['sub', 'iss', 'azp']) {
      if (carried[name] === undefined || answer[name] === undefined || carried[name] === answer[name]) continue
      return new Refusal('token_inactive', { expected: `an answer about ${name} ${show(carried[name])}`, actual: show(answer[name]) })
    }
    if (answer.cnf !== undefined && !token.isBound)
      return new Refusal('proof_required', { expected: 'a bearer token', actual: 'one that Keycloak says is bound' })
    const claims = {
      ...answer,
      ...Object.fromEntries(KEPT_CLAIMS.filter((name) => carried[name] !== undefined).map((name) => [name, carried[name]])),
    }
    const input = { ...checkInputFor({ header: {}, claims }, realm.options, this.#settings), mayBeLightweight: false }
    return firstFailure(IDENTITY_CHECKS, input) ?? principalFrom(claims, realm.options, expiresAt, this.#log)
  }

  /** The answer may be far larger than its lightweight token, so the cache weighs the entry again. */
  #keep(token: VerifiedToken, result: Principal | Refusal): void {
    const cacheSeconds = token.realm.options.introspection?.cacheSeconds ?? DEFAULT_CACHE_SECONDS
    token.introspected = { result, untilMs: Date.now() + cacheSeconds * 1000 }
    this.#cache.weighAgain(token, result instanceof Refusal ? 0 : JSON.stringify(result.claims).length)
  }
}
