import type { QueueFor } from '../keycloak/call-queue.js'
import { introspect, UnsureRefusal } from '../keycloak/introspection.js'
import { cacheMsOf } from '../keycloak/options.js'
import { andThen, type Eventually } from '../lib/eventually.js'
import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import { SharedQuestions } from '../lib/shared-questions.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { isOurTrouble, Refusal } from '../refusal.js'
import type { RealmWatch } from '../watch/realm-watch.js'
import type { Watches } from '../watch/watches.js'
import type { TokenCache } from './cache.js'
import { checkInputFor, firstFailure, IDENTITY_CHECKS } from './claim-checks.js'
import { principalFrom } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'
import type { Answer, VerifiedToken } from './verified-token.js'

/** Facts of the sign-in, which cannot have changed. Roles and all else come from the answer alone, so a removed one stays removed. */
const KEPT_CLAIMS = ['iss', 'exp', 'iat', 'sid', 'acr', 'auth_time', 'cnf']

type Result = Principal | Refusal

const subjectOf = ({ claims }: VerifiedToken, answer: Answer | undefined): unknown =>
  claims.sub ?? (answer?.result instanceof Refusal ? undefined : answer?.result.subject)

/** Keycloak names the grant in a token's id. */
const EXCHANGED = /^[a-z]{4}te:/

/**
 * A token exchange can leave out the roles of other clients, and introspection puts them back. A refreshed token does not
 * show that it was exchanged, so under `watch`, where any event may cause the question, no token gains another client's roles.
 */
function narrowedRoles({ resource_access: answered }: Json, { claims, realm: { options }, principal }: VerifiedToken): Json {
  if (!isObject(answered) || !((options.watch && principal) || EXCHANGED.test(String(claims.jti)))) return {}
  const clients = [claims.azp, ...toList(claims.aud), ...toList(options.audience), ...Object.keys(principal?.clientRoles ?? {})]
  return { resource_access: Object.fromEntries(Object.entries(answered).filter(([client]) => clients.includes(client))) }
}

/** Gives the principal of a token that has passed every local check: its own, or Keycloak's answer where that is needed. */
export class Introspector {
  readonly #settings: TokenSettings
  readonly #cache: TokenCache
  readonly #watches: Watches
  readonly #queueFor: QueueFor
  readonly #log: Log
  readonly #questions = new SharedQuestions<Answer>()

  constructor(settings: TokenSettings, cache: TokenCache, watches: Watches, queueFor: QueueFor, log: Log) {
    this.#settings = settings
    this.#cache = cache
    this.#watches = watches
    this.#queueFor = queueFor
    this.#log = log
  }

  /** Keycloak is asked only about a token that is lightweight or in doubt, and has no answer that still holds. */
  recallOrAsk(token: VerifiedToken): Eventually<Result> {
    const watch = this.#watches.of(token.realm)
    const catchingUp = watch?.catchUp()
    if (catchingUp) return catchingUp.then(() => this.#recall(token, watch) ?? this.#ask(token, watch, true))
    return this.#recall(token, watch) ?? this.#ask(token, watch, watch !== undefined)
  }

  /** For `introspect: true`. The watch still has to keep up, since answers about permissions depend on it. */
  ask(token: VerifiedToken): Eventually<Result> {
    const watch = this.#watches.of(token.realm)
    if (token.realm.options.introspection) return andThen(watch?.catchUp(), () => this.#ask(token, watch, false))
    return new Refusal('access_denied', {
      actual: 'a realm without the introspection option',
      hint: 'This route asks for introspect, so give the option to every realm that may call it.',
    })
  }

  #recall(token: VerifiedToken, watch: RealmWatch | undefined): Result | undefined {
    const { principal, introspected: answer, settled } = token
    const turn = watch?.isTrusted() === true ? watch.doubts.turn : undefined
    if (settled && settled.turn === turn) return settled.result
    const doubt = watch?.doubtAbout(token.claims, subjectOf(token, answer))
    const current = answer && answer.turn >= (doubt ?? 0) ? answer : undefined
    const result = principal && doubt === undefined ? principal : current?.result
    if (result && principal && turn !== undefined && !(result instanceof UnsureRefusal)) token.settled = { result, turn }
    else if (result !== principal && Date.now() >= (current?.untilMs ?? 0)) return undefined
    return result
  }

  async #ask(token: VerifiedToken, watch: RealmWatch | undefined, isQueued: boolean): Promise<Result> {
    const cameAtMs = Date.now()
    const isOutdated = (answer: Answer): boolean =>
      answer.turn < (watch?.doubtAbout(token.claims, subjectOf(token, answer)) ?? 0) ||
      (watch?.isTrusted() === false && answer.untilMs < cameAtMs)
    const isFinal = (answer: Answer): boolean => isOurTrouble(answer.result) || !isOutdated(answer)
    return (await this.#questions.ask(token.text, () => this.#call(token, watch, isQueued), isFinal)).result
  }

  async #call(token: VerifiedToken, watch: RealmWatch | undefined, isQueued: boolean): Promise<Answer> {
    const { realm, principal } = token
    const asked = { turn: 0, untilMs: 0 }
    const call = (): Promise<Json | Refusal> => {
      asked.turn = watch?.doubts.turn ?? 0
      asked.untilMs = Date.now() + cacheMsOf(realm.options)
      return introspect(token, this.#settings)
    }
    const claims = await (isQueued ? this.#queueFor(realm).run(call) : call())
    const answer = { ...asked, result: claims instanceof Refusal ? claims : this.#principalFrom(claims, token) }
    if ((watch || !principal) && !isOurTrouble(answer.result)) this.#keep(token, answer)
    return answer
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
      ...narrowedRoles(answer, token),
      ...Object.fromEntries(KEPT_CLAIMS.filter((name) => carried[name] !== undefined).map((name) => [name, carried[name]])),
    }
    const input = { ...checkInputFor({ header: {}, claims }, realm.options, this.#settings), mayBeLightweight: false }
    return firstFailure(IDENTITY_CHECKS, input) ?? principalFrom(claims, realm.options, expiresAt, this.#log)
  }

  /** The cache weighs the entry again, since the answer may be far larger than its token. */
  #keep(token: VerifiedToken, answer: Answer): void {
    token.introspected = answer
    token.settled = undefined
    this.#cache.weighAgain(token, answer.result instanceof Refusal ? 0 : JSON.stringify(answer.result.claims).length)
  }
}
