import type { FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import { resolverOf } from '../access/name-resolver.js'
import { flatten, type Requirement } from '../access/requirement.js'
import { knownActorOf } from '../freshness/token-state.js'
import { catchRejection } from '../lib/callbacks.js'
import type { Log } from '../lib/log.js'
import type { Actor } from '../principal.js'
import { errorFor, Refusal, type RefusalCode } from '../refusal.js'
import type { RequestState } from './request-state.js'

/** An access decision, as passed to the `onDecision` option. */
export interface Decision {
  allowed: boolean
  /** The route's pattern, or `undefined` if the URL matched no route or there is no request. */
  route: string | undefined
  /** `undefined` if there is no request, as for `follow`. */
  method: string | undefined
  /** The token's `sub` claim. This and the next three are set only if the token was verified. */
  subject: string | undefined
  issuer: string | undefined
  /** The id of the client that the token was issued to. */
  client: string | undefined
  /** Whoever is known to be impersonating the user. */
  actor: Actor | undefined
  /** The alias of the organization that the access asks for, if it is one. A refused caller may have made it up. */
  organization: string | undefined
  /** Set only if access was refused, or has ended. */
  code: RefusalCode | undefined
}

export type OnDecision = (decision: Decision, request: FastifyRequest | undefined) => unknown

/** What a decision is about: a request, a connection, or a token that came another way. */
interface Attempt {
  readonly caller: Caller | undefined
  readonly requirements: readonly Requirement[]
  readonly state: Pick<RequestState, 'request' | 'names'> | undefined
}

/**
 * Logs a request's refusal with its reason, and passes every decision to the `onDecision` option.
 * `refusal` is `undefined` if the request was allowed. `requirements` are what was decided.
 */
export function reportDecision(
  state: RequestState,
  refusal: Refusal | undefined,
  onDecision: OnDecision | undefined,
  requirements = state.policy.requirements,
): void {
  const { request, caller } = state
  if (refusal) {
    const { expected, actual, hint } = refusal.reason
    request.log[refusal.statusCode === 503 ? 'warn' : 'info'](
      {
        route: request.routeOptions.url,
        method: request.method,
        subject: caller?.principal.subject,
        client: caller?.principal.clientId,
        actor: caller && knownActorOf(caller),
        code: refusal.code,
        expected,
        actual,
        hint,
      },
      'realmgate: refused',
    )
  }
  if (onDecision) notify({ onDecision, log: request.log }, { caller, requirements, state }, refusal)
}

export interface DecisionDeps {
  readonly onDecision: OnDecision | undefined
  readonly log: Log
}

/** Calls the `onDecision` option. What that throws is only logged. */
export function notify(
  { onDecision, log }: DecisionDeps,
  attempt: Attempt,
  refusal: Refusal | undefined,
): void {
  if (!onDecision) return
  const { caller, state } = attempt
  const request = state?.request
  const logFailure = (error: unknown): void =>
    (request?.log ?? log).error({ err: error }, 'realmgate: onDecision failed')
  try {
    const decision = {
      allowed: !refusal,
      route: request?.routeOptions.url,
      method: request?.method,
      subject: caller?.principal.subject,
      issuer: caller?.principal.issuer,
      client: caller?.principal.clientId,
      actor: caller && knownActorOf(caller),
      organization: organizationOf(attempt, !refusal),
      code: refusal?.code,
    }
    catchRejection(onDecision(decision, request), logFailure)
  } catch (error) {
    logFailure(error)
  }
}

/** This runs for each request, so it does the least for access that names no organization. */
function organizationOf(
  { caller, requirements, state }: Attempt,
  isAllowed: boolean,
): string | undefined {
  if (!requirements.some(({ organization, anyOf }) => organization ?? anyOf)) return undefined
  const resolveName = resolverOf(state?.names)
  const [alias, ...others] = new Set(
    requirements
      .flatMap(flatten)
      .flatMap(({ organization }) => (organization ? resolveName(organization.alias) : [])),
  )
  if (typeof alias !== 'string' || others.length > 0) return undefined
  // Another choice of an `anyOf` may have admitted the caller.
  return isAllowed && !caller?.principal.organizations[alias] ? undefined : alias
}

/** For `catch` in a function that the app calls: logs a refusal, and throws the app's own copy. */
export function rethrowToApp(error: unknown, log: Log): never {
  if (error instanceof Refusal) {
    log.info({ code: error.code, ...error.reason }, 'realmgate: refused')
  }
  throw errorFor(error)
}
