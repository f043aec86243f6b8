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

/** An OAuth scope (RFC 6749, section 3.3). It needs no escaping in a `WWW-Authenticate` header. */
export const scopeToken: Schema<string> = v.pipe(
  v.string('must be a string'),
  v.regex(/^[\x21\x23-\x5B\x5D-\x7E]+$/, 'must be one word of ASCII, with no quote or backslash'),
)

/** A base URL. The output has no trailing slash, and its path is percent-encoded. */
export const httpUrl: Schema<string> = v.pipe(
  v.string(({ input }) => (input === undefined ? 'is required' : 'must be a string')),
  v.check(isPlainUrl, 'must be an http or https URL with no query, fragment or password'),
  v.transform((url) => withEncodedPath(withoutTrailingSlash(url))),
)

export const nonEmptyArray = <T>(item: Schema<T>): Schema<T[]> =>
  v.pipe(v.array(item, 'must be a list'), v.minLength(1, 'must not be empty'))

/** A schema that accepts any function, and types it as `T`. */
export const callback = <T>(): Schema<T> =>
  v.custom<T>((value) => typeof value === 'function', 'must be a function')

/** An object schema that rejects unknown fields and lists the valid ones in its message. */
export function strictObject<T extends v.ObjectEntries>(
  shape: T,
): Schema<v.InferOutput<v.ObjectSchema<T, undefined>>> {
  const fieldNames = Object.keys(shape)
  const unknownFieldsOf = (value: object): string[] =>
    Object.keys(value).filter((name) => !fieldNames.includes(name))
  const requiredNames = fieldNames.filter((name) => shape[name]?.type !== 'optional')
  return v.pipe(
    v.custom<object>(isObject, 'must be an object'),
    v.check(
      (value) => unknownFieldsOf(value).length === 0,
      ({ input }) =>
        `${UNKNOWN_FIELD} "${unknownFieldsOf(input).join('", "')}"; the known ones are ${fieldNames.join(', ')}`,
    ),
    // Copy the fields into a plain object, including inherited ones such as a class's methods. A
    // missing required field is set to `undefined`, so that its own schema supplies the message.
    v.transform((value) =>
      Object.fromEntries(
        fieldNames
          .filter((name) => name in value || requiredNames.includes(name))
          .map((name) => [name, Reflect.get(value, name)]),
      ),
    ),
    v.object(shape) as v.GenericSchema<
      Record<string, unknown>,
      v.InferOutput<v.ObjectSchema<T, undefined>>
    >,
  )
}

/** Formats a path as a JavaScript accessor, such as `.realms[0].audience`. */
export const formatPath = (keys: readonly unknown[]): string =>
  keys.map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`)).join('')

/**
 * Parses `value`, or throws a TypeError that names the first invalid field. `name` is the root of
 * the field's path in the message.
 */
export function parseOrThrow<T>(schema: Schema<T>, value: unknown, name: string): T {
  const result = v.safeParse(schema, value)
  if (result.success) return result.output
  // A misspelled field is reported both as unknown and as missing. The "unknown field" issue is
  // more useful, so it takes priority.
  const { path = [], message } =
    result.issues.find((issue) => issue.message.startsWith(UNKNOWN_FIELD)) ?? result.issues[0]
  throw new TypeError(`${name}${formatPath(path.map(({ key }) => key))} ${message}`)
}
