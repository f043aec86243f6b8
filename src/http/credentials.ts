import { Refusal } from '../refusal.js'

const BEARER = /^bearer(?: +|$)/i

/** The token of an Authorization header (RFC 6750, section 2.1). Another scheme's credentials are not ours to judge. */
export function bearerToken(authorization: string | undefined): string | undefined {
  if (authorization === undefined) return undefined
  if (authorization.startsWith('Bearer e')) return authorization.slice(7)
  const scheme = BEARER.exec(authorization)?.[0]
  return scheme === undefined ? undefined : authorization.slice(scheme.length)
}

export function tokenMissing(authorization: string | undefined): Refusal {
  return new Refusal('token_missing', {
    expected: 'the header "Authorization: Bearer <token>"',
    // Never the header itself: it may be a password, or a token without its scheme.
    actual: authorization === undefined ? 'no Authorization header' : 'an Authorization header of another scheme',
    hint: "Send an access token, or open the route with config: { access: 'public' }.",
  })
}
