// Schemas and error messages for validating options.
import * as v from 'valibot'
import { isObject } from './json.js'
import { isPlainUrl, withEncodedPath, withoutTrailingSlash } from './url.js'

export type Schema<T> = v.GenericSchema<unknown, T>

const UNKNOWN_FIELD = 'has the unknown field'

export const nonBlankString: Schema<string> = v.pipe(
  v.string('must be a string'),
  v.check((value) => value.trim() !== '', 'must not be empty'),
)

/** A scope, as in RFC 6749, section 3.3. It can go into a challenge as it is. */
export const scopeToken: Schema<string> = v.pipe(
  v.string('must be a string'),
  v.regex(/^[\x21\x23-\x5B\x5D-\x7E]+$/, 'must be one word of ASCII, with no quote or backslash'),
)

export const httpUrl: Schema<string> = v.pipe(
  v.string(({ input }) => (input === undefined ? 'is required' : 'must be a string')),
  v.check(isPlainUrl, 'must be an http or https URL with no query, fragment or password'),
  v.transform((url) => withEncodedPath(withoutTrailingSlash(url))),
)

export const nonEmptyArray = <T>(item: Schema<T>): Schema<T[]> =>
  v.pipe(v.array(item, 'must be a list'), v.minLength(1, 'must not be empty'))

export const callback = <T>(): Schema<T> =>
  v.custom<T>((value) => typeof value === 'function', 'must be a function')

/** An object with these fields and no others. */
export function strictObject<T extends v.ObjectEntries>(
  shape: T,
): Schema<v.InferOutput<v.ObjectSchema<T, undefined>>> {
  const known = Object.keys(shape)
  const unknownIn = (value: object): string[] =>
    Object.keys(value).filter((name) => !known.includes(name))
  const required = known.filter((name) => shape[name]?.type !== 'optional')
  return v.pipe(
    v.custom<object>(isObject, 'must be an object'),
    v.check(
      (value) => unknownIn(value).length === 0,
      ({ input }) =>
        `${UNKNOWN_FIELD} "${unknownIn(input).join('", "')}"; the known ones are ${known.join(', ')}`,
    ),
    // A field that is absent gets its own schema's message. Inherited fields count, as those of a class do.
    v.transform((value) =>
      Object.fromEntries(
        known
          .filter((name) => name in value || required.includes(name))
          .map((name) => [name, Reflect.get(value, name)]),
      ),
    ),
    v.object(shape) as v.GenericSchema<
      Record<string, unknown>,
      v.InferOutput<v.ObjectSchema<T, undefined>>
    >,
  )
}

/** A path as code would write it, such as `.realms[0].audience`. */
export const formatPath = (keys: readonly unknown[]): string =>
  keys.map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`)).join('')

/** Parses `value`, or throws a TypeError that names the first field at fault, starting from `name`. */
export function parseOrThrow<T>(schema: Schema<T>, value: unknown, name: string): T {
  const result = v.safeParse(schema, value)
  if (result.success) return result.output
  // A misspelt field also makes the right one look absent, and the spelling is the better news.
  const { path = [], message } =
    result.issues.find((issue) => issue.message.startsWith(UNKNOWN_FIELD)) ?? result.issues[0]
  throw new TypeError(`${name}${formatPath(path.map(({ key }) => key))} ${message}`)
}
