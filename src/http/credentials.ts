import { Refusal } from '../refusal.js'
import type { PresentedToken } from '../token/verified-token.js'

export interface Credentials extends PresentedToken {
  readonly scheme: 'Bearer' | 'DPoP'
}

const SCHEME = /^(?:bearer|dpop)(?: |$)/i

/**
 * Parses a Bearer (RFC 6750, section 2.1) or DPoP (RFC 9449, section 7.1) Authorization header.
 * Returns `undefined` for any other scheme.
 */
export function parseCredentials(authorization = ''): Credentials | undefined {
  if (!SCHEME.test(authorization)) return undefined
  // `SCHEME` matches only these two schemes, so the first letter tells them apart.
  const scheme = authorization[0] === 'B' || authorization[0] === 'b' ? 'Bearer' : 'DPoP'
  let start = scheme.length
  while (authorization[start] === ' ') start++
  return { scheme, token: authorization.slice(start), authorization }
}

export function tokenMissing(authorization: string | undefined): Refusal {
  return new Refusal('token_missing', {
    expected: 'the header "Authorization: Bearer <token>"',
    // Never log the header's value: it may be a password, or a token without its scheme.
    actual:
      authorization === undefined
        ? 'no Authorization header'
        : 'an Authorization header of another scheme',
    hint: "Send an access token, or open the route with config: { access: 'public' }.",
  })
}
