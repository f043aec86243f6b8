export function isPlainUrl(value: string): boolean {
  if (!/^https?:\/\/[^/]/.test(value) || /[^\S ]|[?#"\\]| \/*$/.test(value) || !URL.canParse(value))
    return false
  const { username, password } = new URL(value)
  return username === '' && password === ''
}

/** Without the look-behind, a long run of slashes would take quadratic time. */
export const withoutTrailingSlash = (url: string): string => url.replace(/(?<!\/)\/+$/, '')

/** Keycloak percent-encodes the spaces and accents in a realm's name, and people write them as they are. */
export function withEncodedPath(url: string): string {
  const pathAt = url.indexOf('/', 'https://'.length)
  if (pathAt < 0) return url
  return (
    url.slice(0, pathAt) +
    url.slice(pathAt).replace(/[ \u0080-\uD7FF\uE000-\u{10FFFF}]+/gu, encodeURIComponent)
  )
}

export const isLoopback = (url: string): boolean =>
  /^(localhost|.+\.localhost|127(\.\d+){3}|\[::1\])$/.test(new URL(url).hostname)
