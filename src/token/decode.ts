import { isObject, type Json } from '../lib/json.js'
import { Refusal } from '../refusal.js'

export const MAX_TOKEN_BYTES = 32 * 1024

/** A JWT that has been parsed but not verified, so nothing in it can be trusted. */
export interface DecodedJwt {
  readonly text: string
  readonly header: Json
  readonly claims: Json
}

const COMPACT_JWS = /^[\w-]+\.([\w-]+)\.[\w-]*$/

/** Builds a `token_malformed` refusal. `actual` describes what was received. */
export function malformed(actual: string): Refusal {
  const hint =
    'Send the access_token field of the token response, whole and without quotes, as "Authorization: Bearer <token>".'
  return new Refusal('token_malformed', { expected: 'a signed JWT', actual, hint })
}

export const tooLarge = (text: string): Refusal =>
  new Refusal('token_too_large', {
    expected: `at most ${MAX_TOKEN_BYTES} bytes`,
    actual: `${text.length} bytes`,
    hint: 'Put fewer roles in the token. Turn off "Full scope allowed" under Clients > the client > Client scopes > its dedicated scope > Scope.',
  })

/** Parses the JWS compact serialization (RFC 7515, section 7.1). */
export function decode(text: string): DecodedJwt {
  return { text, header: decodeHeader(text), claims: decodeClaims(text) }
}

export function decodeHeader(text: string): Json {
  if (text.length > MAX_TOKEN_BYTES) throw tooLarge(text)
  const end = text.indexOf('.')
  if (end < 0) throw malformed('not three base64url parts')
  const header = parsePart(text.slice(0, end))
  if (!header) throw malformed('a header that is not a JSON object')
  // No extension is supported, so any critical one must be refused (RFC 7515, section 4.1.11).
  if (header.crit !== undefined) throw malformed('a header with critical extensions')
  return header
}

export function decodeClaims(text: string): Json {
  const payload = COMPACT_JWS.exec(text)?.[1]
  if (payload === undefined) throw malformed('not three base64url parts')
  const claims = parsePart(payload)
  if (!claims) throw malformed('a payload that is not a JSON object')
  return claims
}

function parsePart(part: string): Json | undefined {
  try {
    const value: unknown = JSON.parse(Buffer.from(part, 'base64url').toString())
    return isObject(value) ? value : undefined
  } catch {
    return undefined
  }
}
