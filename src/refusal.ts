import { isObject } from './lib/json.js'
import { show } from './lib/show.js'
import { limitStackTraces } from './lib/stack-traces.js'

/** The HTTP status and the client-facing message for each refusal code. */
const REFUSALS = {
  token_missing: [401, 'An access token is required'],
  token_malformed: [401, 'The access token is malformed'],
  token_too_large: [401, 'The access token is too large'],
  token_expired: [401, 'The access token has expired'],
  token_not_yet_valid: [401, 'The access token is not valid yet'],
  token_type_wrong: [401, 'The token is not an access token'],
  token_revoked: [401, 'The access token has been revoked'],
  token_inactive: [401, 'The access token is no longer active'],
  access_changed: [401, 'The access of the user has changed'],
  claim_missing: [401, 'The access token lacks a required claim'],
  issuer_untrusted: [401, 'The access token comes from an issuer that is not trusted'],
  audience_wrong: [401, 'The access token is not meant for this API'],
  client_not_allowed: [401, 'The access token belongs to a client that is not allowed'],
  algorithm_not_allowed: [401, 'The access token is signed with an algorithm that is not allowed'],
  key_unknown: [401, 'The access token is signed with an unknown key'],
  signature_invalid: [401, 'The signature of the access token is invalid'],
  proof_required: [401, 'A proof of possession is required'],
  proof_invalid: [401, 'The proof of possession is invalid'],
  step_up_required: [401, 'A stronger or more recent sign-in is required'],
  role_missing: [403, 'A required role is missing'],
  scope_missing: [403, 'A required scope is missing'],
  group_missing: [403, 'A required group membership is missing'],
  organization_missing: [403, 'A required organization membership is missing'],
  permission_missing: [403, 'A required permission is missing'],
  access_denied: [403, 'Access is denied'],
  issuer_unavailable: [503, 'The issuer of the access token cannot be reached'],
  store_unavailable: [503, 'The revocation store cannot be reached'],
  check_failed: [503, 'Access could not be checked'],
} as const

/** The stable `code` of a refusal. */
export type RefusalCode = keyof typeof REFUSALS

/** Why a caller was refused. The reason is logged and is never sent to the client. */
export interface Reason {
  expected?: string
  actual?: string
  /** The likely fix. */
  hint?: string
}

/**
 * Parameters of the `WWW-Authenticate` challenge that tell the client what its next token needs.
 * `scheme: 'Bearer'` marks a failed proof of possession that is not about DPoP, such as a missing
 * client certificate.
 */
export type ChallengeParams = Partial<Record<'scope' | 'acr_values' | 'max_age', string>> & {
  scheme?: 'Bearer'
}

/**
 * A 401, 403 or 503 that the plugin raises. It is thrown, except by a synchronous check that has
 * nothing else to return. Such a check returns it, so that the tools can list every failure.
 */
export class Refusal extends Error {
  readonly code: RefusalCode
  readonly statusCode: 401 | 403 | 503
  // These fields are private so that they do not leak if an error handler sends the whole error.
  readonly #reason: Reason
  readonly #challengeParams: ChallengeParams | undefined

  constructor(code: RefusalCode, reason: Reason = {}, challengeParams?: ChallengeParams) {
    // Skip the stack trace. It does not help to explain a refusal, and capturing it is the most
    // expensive part of creating a refusal.
    const previousLimit = limitStackTraces(0)
    super(REFUSALS[code][1])
    limitStackTraces(previousLimit)
    this.code = code
    this.statusCode = REFUSALS[code][0]
    this.#reason = reason
    this.#challengeParams = challengeParams
  }

  get reason(): Reason {
    return this.#reason
  }

  get challengeParams(): ChallengeParams | undefined {
    return this.#challengeParams
  }

  /**
   * NestJS and other code that follows the http-errors convention use `status` and `expose` to
   * distinguish a refusal from an unexpected error.
   */
  get status(): number {
    return this.statusCode
  }

  /** Error handlers may assign `status`, which would throw if there were only a getter. */
  set status(value: number) {
    Object.defineProperty(this, 'status', {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    })
  }

  static {
    Object.assign(this.prototype, { name: 'Refusal', expose: true })
  }
}

/**
 * A refusal for the app's own code, whose message also names the setting to change. If a handler
 * lets it through, the client gets the usual message.
 */
export class RefusalWithHint extends Refusal {
  constructor(code: RefusalCode, reason: Reason) {
    super(code, { ...reason })
    if (reason.hint !== undefined) this.message += `. ${reason.hint}`
  }

  removeHint(): void {
    this.message = REFUSALS[this.code][1]
  }
}

/** A `check` function has thrown. This refuses like an outage, but the app gets its own error. */
export class CheckFailure extends Refusal {
  readonly #thrown: Error

  constructor(thrown: unknown, reason: Reason) {
    super('check_failed', reason)
    // Fastify would take a falsy error, such as `undefined`, for success.
    this.#thrown = isObject(thrown)
      ? (thrown as unknown as Error)
      : new Error(`realmgate: a check function threw ${show(thrown)}`)
  }

  get thrown(): Error {
    return this.#thrown
  }
}

/**
 * A refusal may be cached, or shared by concurrent requests. The app always gets a copy, so that an
 * edit by its error handler reaches nobody else.
 */
export const copyOf = ({ code, reason, challengeParams }: Refusal): Refusal =>
  new Refusal(code, { ...reason }, challengeParams && { ...challengeParams })

/** Returns the error that the app gets for whatever a step has thrown. */
export function errorFor(thrown: unknown): Error {
  if (thrown instanceof CheckFailure) return thrown.thrown
  return thrown instanceof Refusal ? copyOf(thrown) : (thrown as Error)
}

/** Whether the result is a 503 refusal, which a retry may mend. */
export const isUnavailable = (result: unknown): result is Refusal =>
  result instanceof Refusal && result.statusCode === 503

/** Throws the result of a check, if it is a refusal. */
export function throwIfRefused(refusal: Refusal | undefined): void {
  if (refusal) throw refusal
}

/** For `catch`, where a refusal is a result like any other. Any other error is thrown on. */
export function asRefusal(error: unknown): Refusal {
  if (error instanceof Refusal) return error
  throw error
}

/** Like `catch(asRefusal)`, for a synchronous step. */
export function resultOrRefusal<T>(step: () => T): T | Refusal {
  try {
    return step()
  } catch (error) {
    return asRefusal(error)
  }
}

/** Resolves to the refusal that a step throws, or to `undefined` if the step passes. */
export const refusalOf = (step: Promise<unknown>): Promise<Refusal | undefined> =>
  step.then(() => undefined, asRefusal)

/**
 * Whether an error is a Realmgate refusal. Use it in an error handler or when calling
 * `app.realmgate.verify`.
 */
export function isRefusal(
  error: unknown,
): error is Error & { code: RefusalCode; statusCode: 401 | 403 | 503 } {
  return error instanceof Refusal
}
