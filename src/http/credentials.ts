import { Refusal } from '../refusal.js'

export interface Credentials {
  readonly scheme: 'Bearer' | 'DPoP'
  readonly token: string
}

const SCHEME = /^(bearer|dpop)(?: +|$)/i

/** RFC 6750, section 2.1 and RFC 9449, section 7.1. Another scheme's credentials are not ours to judge. */
export function credentialsOf(authorization = ''): Credentials | undefined {
  const [start, name] = SCHEME.exec(authorization) ?? []
  return start === undefined ? undefined : { scheme: name?.length === 4 ? 'DPoP' : 'Bearer', token: authorization.slice(start.length) }
}

export function tokenMissing(authorization: string | undefined): Refusal {
  return new Refusal('token_missing', {
    expected: 'the header "Authorization: Bearer <token>"',
    // Never the header itself: it may be a password, or a token without its scheme.
    actual: authorization === undefined ? 'no Authorization header' : 'an Authorization header of another scheme',
    hint: "Send an access token, or open the route with config: { access: 'public' }.",
  })
}
