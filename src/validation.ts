import { z } from 'zod'

export const text = z.string('must be a string').refine((value) => value.trim() !== '', 'must not be empty')

export function listOf<T extends z.ZodType>(item: T): z.ZodArray<T> {
  return z.array(item, 'must be a list').min(1, 'must not be empty')
}

export function callback<T>(): z.ZodType<T> {
  return z.custom<T>((value) => typeof value === 'function', 'must be a function')
}

export function fields<T extends z.ZodRawShape>(shape: T): z.ZodObject<T, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys'
        ? `has the unknown field "${issue.keys.join('", "')}"; the known ones are ${Object.keys(shape).join(', ')}`
        : 'must be an object',
  })
}

function isPlainUrl(value: string): boolean {
  if (!/^https?:\/\/[^/]/.test(value) || /[^\S ]|[?#"\\]| \/*$/.test(value) || !URL.canParse(value)) return false
  const { username, password } = new URL(value)
  return username === '' && password === ''
}

/** Without the look-behind, a long run of slashes would take quadratic time. */
export const withoutTrailingSlash = (url: string): string => url.replace(/(?<!\/)\/+$/, '')

/** Keycloak percent-encodes the spaces and accents in a realm's name, and people write them as they are. */
export function withEncodedPath(url: string): string {
  const pathAt = url.indexOf('/', 'https://'.length)
  if (pathAt < 0) return url
  return url.slice(0, pathAt) + url.slice(pathAt).replace(/[ \u0080-\uD7FF\uE000-\u{10FFFF}]+/gu, encodeURIComponent)
}

export const httpUrl = z
  .string({ error: (issue) => (issue.input === undefined ? 'is required' : 'must be a string') })
  .refine(isPlainUrl, 'must be an http or https URL with no query, fragment or password')
  .transform((url) => withEncodedPath(withoutTrailingSlash(url)))

/** Parses `value`, or throws a TypeError that names the first field at fault, starting from `name`. */
export function parseOrThrow<T>(schema: z.ZodType<T>, value: unknown, name: string): T {
  const result = schema.safeParse(value)
  if (result.success) return result.data
  // A misspelt field also makes the right one look absent, and the spelling is the better news.
  const { issues } = result.error
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0]
  const path = (issue?.path ?? []).map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`))
  throw new TypeError(`${name}${path.join('')} ${issue?.message}`)
}

export const isLoopback = (url: string): boolean => /^(localhost|.+\.localhost|127(\.\d+){3}|\[::1\])$/.test(new URL(url).hostname)
