import { introspect } from '../keycloak/introspection.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import { show, type Eventually, type Json } from '../values.js'
import { firstFailure, IDENTITY_CHECKS } from './checks.js'
import type { Principal } from './principal.js'
import type { Verified, Verifier } from './verifier.js'

const DEFAULT_CACHE_SECONDS = 30

/** Facts of the sign-in, which cannot have changed. Roles and all else come from the answer alone, so a removed one stays removed. */
const KEPT_CLAIMS = ['iss', 'exp', 'iat', 'sid', 'acr', 'auth_time', 'cnf']

/** Asks Keycloak about a token that has passed every local check, and makes the answer its principal. */
export class Introspector {
  readonly #settings: Settings
  readonly #verifier: Verifier
  readonly #asking = new Map<string, Promise<Principal | Refusal>>()

  constructor(settings: Settings, verifier: Verifier) {
    this.#settings = settings
    this.#verifier = verifier
  }

  /** The answer that is kept, unless it must be `fresh`. Concurrent questions share a call. */
  principalOf(verified: Verified, fresh: boolean): Eventually<Principal | Refusal> {
    const { token, answer, realm } = verified
    if (!realm.options.introspection) {
      return new Refusal('access_denied', {
        actual: 'a realm without the introspection option',
        hint: 'This route asks for introspect, so give the option to every realm that may call it.',
      })
    }
    if (!fresh && answer && Date.now() < answer.untilMs) return answer.result
    const { cacheSeconds = DEFAULT_CACHE_SECONDS } = realm.options.introspection
    let asking = this.#asking.get(token)
    if (!asking) {
      asking = introspect(token, realm, this.#settings)
        .then((claims) => {
          const result = claims instanceof Refusal ? claims : this.#accept(verified, claims)
          const isOurTrouble = result instanceof Refusal && result.statusCode === 503
          if (!verified.principal && !isOurTrouble)
            this.#verifier.keepAnswer(verified, { result, untilMs: Date.now() + cacheSeconds * 1000 })
          return result
        })
        .finally(() => this.#asking.delete(token))
      this.#asking.set(token, asking)
    }
    return asking
  }

  #accept({ claims: carried, realm, bound, expiresAt }: Verified, answer: Json): Principal | Refusal {
    for (const name of ['sub', 'iss', 'azp']) {
      if (carried[name] === undefined || answer[name] === undefined || carried[name] === answer[name]) continue
      return new Refusal('token_inactive', { expected: `an answer about ${name} ${show(carried[name])}`, actual: show(answer[name]) })
    }
    if (answer.cnf !== undefined && !bound)
      return new Refusal('proof_required', { expected: 'a bearer token', actual: 'one that Keycloak says is bound' })
    const claims = {
      ...answer,
      ...Object.fromEntries(KEPT_CLAIMS.filter((name) => carried[name] !== undefined).map((name) => [name, carried[name]])),
    }
    const evidence = { ...this.#verifier.evidence({}, claims, realm.options), mayBeLightweight: false }
    return firstFailure(IDENTITY_CHECKS, evidence) ?? this.#verifier.principalFrom(claims, realm, expiresAt)
  }
}
