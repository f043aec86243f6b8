// The names in a requirement that come from the request.
import type { FastifyRequest } from 'fastify'
import { isNonEmptyString } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import type { Reason } from '../refusal.js'

/** Before validation, all that the URL holds is text. */
type UnvalidatedRequest = FastifyRequest<{
  Params: Record<string, string>
  Querystring: Record<string, string | string[] | undefined>
}>

type Name = string | readonly string[] | undefined

/** A function that declares a request type of its own. With two signatures, it leaves the typing of one that does not to the other. */
interface AnnotatedFunction {
  (request: never): Name
  <Unused>(request: never, unused?: Unused): Name
}

export type NameFunction = ((request: UnvalidatedRequest) => Name) | AnnotatedFunction

/** A name, or a function that gives one before the body is read. Anything but a non-empty string refuses. */
export type NameSource = string | NameFunction

/** The name, or why there is none. */
export type NameResolver = (text: NameSource) => string | Reason

export const resolveStaticName: NameResolver = (text) =>
  typeof text === 'string' ? text : { actual: 'no request to take the name from' }

const HINT =
  "The route's function must return a non-empty string. It runs before the body is read, and cannot be async."

export const nameChangedReason = (name: string, validated: unknown): Reason => ({
  actual: `${show(name)}, which the route's schema turns into ${show(validated)}`,
  hint: 'The handler would get another name than the one that was checked. Declare it as a plain string in the schema.',
})

/**
 * A function's result is kept, so that all of a request's decisions are about the same name. `canonical` is the request as
 * validation will respell it, if it does. The function must give the same name for that.
 */
export function createNameResolver(
  request: FastifyRequest,
  canonical?: FastifyRequest,
): NameResolver {
  const known = new Map<NameFunction, string | Reason>()
  return (text) => {
    if (typeof text === 'string') return text
    const name = known.get(text) ?? nameFrom(text, request, canonical)
    known.set(text, name)
    return name
  }
}

function nameFrom(
  read: NameFunction,
  request: FastifyRequest,
  canonical: FastifyRequest | undefined,
): string | Reason {
  const name = run(read, request)
  if (!canonical || typeof name !== 'string') return name
  const validated = run(read, canonical)
  return validated === name ? name : nameChangedReason(name, validated)
}

function run(read: NameFunction, request: FastifyRequest): string | Reason {
  try {
    const name: unknown = read(request as never)
    if (name instanceof Promise) name.catch(() => undefined)
    return isNonEmptyString(name)
      ? name
      : {
          actual: `the function gave ${name === '' ? 'an empty string' : `a value of type ${typeof name}`}`,
          hint: HINT,
        }
  } catch (error) {
    request.log.error(
      { err: error },
      "realmgate: a requirement's function threw, so it does not admit",
    )
    return { actual: `the function threw: ${messageOf(error)}`, hint: HINT }
  }
}
