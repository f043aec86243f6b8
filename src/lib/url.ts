import { unescape } from 'node:querystring'

const HTTP_URL_START = /^https?:\/\/[^/]/
/**
 * Matches three things: whitespace other than a space; the characters `?`, `#`, `"` and `\`; and a
 * space at the end of the URL, ignoring trailing slashes. Other spaces are allowed, because a
 * realm's name can contain them.
 */
const FORBIDDEN_IN_URL = /[^\S ]|[?#"\\]| \/*$/

/** Whether the value is an http or https URL with no query, fragment or credentials. */
export function isPlainUrl(value: string): boolean {
  if (!HTTP_URL_START.test(value) || FORBIDDEN_IN_URL.test(value) || !URL.canParse(value)) {
    return false
  }
  const { username, password } = new URL(value)
  return username === '' && password === ''
}

/**
 * Removes all trailing slashes. The lookbehind prevents quadratic backtracking on a long run of
 * slashes.
 */
export const withoutTrailingSlash = (url: string): string => url.replace(/(?<!\/)\/+$/, '')

/**
 * Percent-encodes spaces and non-ASCII characters in the path. Keycloak encodes them in a realm's
 * name, whereas people usually type them unencoded.
 */
export function withEncodedPath(url: string): string {
  const pathIndex = url.indexOf('/', 'https://'.length)
  if (pathIndex < 0) return url
  return (
    url.slice(0, pathIndex) +
    url.slice(pathIndex).replace(/[ \u0080-\uD7FF\uE000-\u{10FFFF}]+/gu, encodeURIComponent)
  )
}

export const isLoopback = (url: string): boolean =>
  /^(localhost|.+\.localhost|127(\.\d+){3}|\[::1\])$/.test(new URL(url).hostname)

/** Returns the last segment of a realm's URL, which is the realm's name. */
export const realmNameOf = (url: string): string => unescape(url.slice(url.lastIndexOf('/') + 1))
