// A requirement can take an organization's alias or a resource's name from the request, through a
// "name function" such as `(request) => request.params.org`. This file runs those functions.
import type { FastifyRequest } from 'fastify'
import { isNonEmptyString } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import type { Reason } from '../refusal.js'

/** Before validation, all path and query parameters are still strings. */
type UnvalidatedRequest = FastifyRequest<{
  Params: Record<string, string>
  Querystring: Record<string, string | string[] | undefined>
}>

/** Wider than `string`, so that a function can return a query parameter without a cast. */
type Name = string | readonly string[] | undefined

/**
 * A name function whose parameter is annotated with a request type. The second signature is a
 * TypeScript workaround: an overloaded type is ignored for contextual typing, so a function without
 * an annotation still gets `UnvalidatedRequest`.
 */
interface AnnotatedFunction {
  (request: never): Name
  <Unused>(request: never, unused?: Unused): Name
}

export type NameFunction = ((request: UnvalidatedRequest) => Name) | AnnotatedFunction

/**
 * A fixed name, or a function that returns the name before the body is read. The request is refused
 * unless the function returns a non-empty string.
 */
export type NameSource = string | NameFunction

/** Returns the name, or the reason why it could not be resolved. */
export type NameResolver = (source: NameSource) => string | Reason

/** The resolver to use when there is no request. It resolves only fixed names. */
export const resolveStaticName: NameResolver = (source) =>
  typeof source === 'string' ? source : { actual: 'no request to take the name from' }

const NAME_FUNCTION_HINT =
  "The route's alias or resource function must return a non-empty string. The function runs before the body is read, and cannot be async."

export const nameChangedReason = (name: string, validated: unknown): Reason => ({
  actual: `${show(name)}, which the route's schema turns into ${show(validated)}`,
  hint: 'The handler would get a different name from the one that was checked. Declare the parameter as a plain string in the schema.',
})

/**
 * Creates the resolver for one request. It caches each function's result, so that all decisions
 * about the request use the same name.
 *
 * `canonical` is the request with its values as schema validation will convert them (such as `007`
 * to `7`), and is passed only if a value changes. Each function must return the same name for both
 * requests. Otherwise access would be checked for one name, and the handler would use another.
 */
export function createNameResolver(
  request: FastifyRequest,
  canonical?: FastifyRequest,
): NameResolver {
  const cache = new Map<NameFunction, string | Reason>()
  return (source) => {
    if (typeof source === 'string') return source
    const name = cache.get(source) ?? resolveFromRequest(source, request, canonical)
    cache.set(source, name)
    return name
  }
}

function resolveFromRequest(
  nameFunction: NameFunction,
  request: FastifyRequest,
  canonical: FastifyRequest | undefined,
): string | Reason {
  const name = callNameFunction(nameFunction, request)
  if (!canonical || typeof name !== 'string') return name
  const validated = callNameFunction(nameFunction, canonical)
  return validated === name ? name : nameChangedReason(name, validated)
}

function callNameFunction(nameFunction: NameFunction, request: FastifyRequest): string | Reason {
  try {
    const name: unknown = nameFunction(request as never)
    // An async function is refused below. Its rejection must not crash the process.
    if (name instanceof Promise) name.catch(() => undefined)
    return isNonEmptyString(name)
      ? name
      : {
          actual: `the function returned ${name === '' ? 'an empty string' : `a value of type ${typeof name}`}`,
          hint: NAME_FUNCTION_HINT,
        }
  } catch (error) {
    request.log.error(
      { err: error },
      "realmgate: a requirement's function threw, so it does not admit",
    )
    return { actual: `the function threw: ${messageOf(error)}`, hint: NAME_FUNCTION_HINT }
  }
}
