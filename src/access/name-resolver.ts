// A requirement can take an organization's alias or a resource's name from the request, through a
// "name function" such as `(request) => request.params.org`. This file runs those functions.
import type { FastifyRequest } from 'fastify'
import { isNonEmptyString } from '../lib/json.js'
import { catchRejection } from '../lib/callbacks.js'
import { messageOf } from '../lib/show.js'
import type { Reason } from '../refusal.js'

/** Path and query parameters are strings, unless the route's schema converts them. */
type RequestWithStrings = FastifyRequest<{
  Params: Record<string, string>
  Querystring: Record<string, string | string[] | undefined>
}>

/** Wider than a valid name, so that a function can return a query parameter without a cast. */
type Name = string | number | readonly string[] | undefined

/**
 * A name function whose parameter is annotated with a request type. The second signature is a
 * TypeScript workaround: an overloaded type is ignored for contextual typing, so a function without
 * an annotation still gets `RequestWithStrings`.
 */
interface AnnotatedFunction {
  (request: never): Name
  <Unused>(request: never, unused?: Unused): Name
}

export type NameFunction = ((request: RequestWithStrings) => Name) | AnnotatedFunction

/**
 * A fixed name, or a function that reads the name from the validated request. The request is
 * refused unless the function returns a non-empty string or an integer.
 */
export type NameSource = string | NameFunction

/** Returns the name, or the reason why it could not be resolved. */
export type NameResolver = (source: NameSource) => string | Reason

/** The result of each name function that has been called. */
export type ResolvedNames = ReadonlyMap<NameFunction, string | Reason>

/** Returns a resolver for fixed names, and for the functions in `names`. */
export const resolverOf =
  (names?: ResolvedNames): NameResolver =>
  (source) =>
    typeof source === 'string'
      ? source
      : (names?.get(source) ?? { actual: 'no request to take the name from' })

export const resolveStaticName = resolverOf()

const NAME_FUNCTION_HINT =
  "The route's alias or resource function must return a non-empty string or an integer, and cannot be async. It gets the values as the route's schema has converted them."

/** A larger number than a safe integer may have been rounded, and so stands for several names. */
export function toName(result: unknown): string | undefined {
  if (Number.isSafeInteger(result) || isNonEmptyString(result)) return String(result)
  catchRejection(result)
  return undefined
}

export function callNameFunction(
  nameFunction: NameFunction,
  request: FastifyRequest,
): string | Reason {
  try {
    const result: unknown = nameFunction(request as never)
    return (
      toName(result) ?? {
        actual: `the function returned ${result === '' ? 'an empty string' : `a value of type ${typeof result}`}`,
        hint: NAME_FUNCTION_HINT,
      }
    )
  } catch (error) {
    request.log.error(
      { err: error },
      "realmgate: a requirement's function threw, so it does not admit",
    )
    return { actual: `the function threw: ${messageOf(error)}`, hint: NAME_FUNCTION_HINT }
  }
}
