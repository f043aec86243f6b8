import type { Caller } from '../access/decide.js'
import { Refusal } from '../refusal.js'
import { malformed } from '../token/decode.js'
import type { Verified, Verifier } from '../token/verifier.js'
import type { Eventually } from '../values.js'
import { bearerToken, tokenMissing } from './credentials.js'
import type { Visit } from './visit.js'

/** Finds out who is calling, once for each request. */
export class Authenticator {
  readonly #verifier: Verifier

  constructor(verifier: Verifier) {
    this.#verifier = verifier
  }

  identify(visit: Visit): Eventually<Caller | Refusal> {
    if (visit.caller) return visit.caller
    const { authorization } = visit.request.headers
    const known = authorization === undefined ? undefined : this.#verifier.recall(authorization)
    if (known) return remember(visit, asBearer(known))
    const token = bearerToken(authorization)
    if (token === undefined) return tokenMissing(authorization)
    const caller = this.bearer(token, authorization)
    return caller instanceof Promise ? caller.then((found) => remember(visit, found)) : remember(visit, caller)
  }

  bearer(token: unknown, authorization?: string): Eventually<Caller | Refusal> {
    if (typeof token !== 'string') return malformed('not a string')
    const verified = this.#verifier.verify(token, authorization)
    return verified instanceof Promise ? verified.then(asBearer) : asBearer(verified)
  }
}

function remember(visit: Visit, caller: Caller | Refusal): Caller | Refusal {
  if (!(caller instanceof Refusal)) visit.caller = caller
  return caller
}

function asBearer(verified: Verified | Refusal): Caller | Refusal {
  if (verified instanceof Refusal) return verified
  if (verified.bound) return new Refusal('proof_required', { expected: 'a bearer token', actual: 'a token bound to a key (cnf)' })
  return verified
}
