// Format 2 of a session before it is sealed: a line of JSON metadata, followed by the tokens'
// dot-separated parts as raw bytes. It is smaller than format 1 (JSON), in which the tokens end up
// base64-encoded twice.
import { deflateRawSync, inflateRawSync } from 'node:zlib'
import { malformed, MAX_TOKEN_BYTES, tooLarge } from '../../token/decode.js'
import type { BinaryFormat } from './seal.js'
import type { Session } from './session.js'

const NEWLINE = 0x0a
/** The position of the access token's payload among the stored parts. */
const PAYLOAD_INDEX = 1
/** The access token's header, payload and signature are stored first. */
const ACCESS_TOKEN_PARTS = 3
/**
 * A preset deflate dictionary of text that most Keycloak tokens contain. It is part of the format:
 * changing it would make existing cookies unreadable.
 */
const DICTIONARY =
  '"groups":["/"organization":"allowed-origins":["https://"resource_access":{"account":{"roles":["manage-account","manage-account-links","view-profile"]}},' +
  '{"exp":,"iat":,"auth_time":,"jti":"onrtac:","iss":"https:///realms/","aud":["account"],"sub":"","typ":"Bearer","azp":"","sid":"","acr":"1",' +
  '"realm_access":{"roles":["default-roles-","offline_access","uma_authorization"]},"scope":"openid email profile","email_verified":false,' +
  '"name":"","preferred_username":"","given_name":"","family_name":"","email":"'

interface Metadata extends Omit<Session, 'accessToken'> {
  /** The byte lengths of the access token's three parts, then of the refresh token's parts. */
  readonly sizes: readonly number[]
}

const joinToken = (parts: readonly Buffer[]): string =>
  parts.map((part) => part.toString('base64url')).join('.')

/** Decodes the token's parts. Returns `undefined` if re-encoding would not reproduce the token. */
function splitToken(token: string | undefined): Buffer[] | undefined {
  const parts = token?.split('.').map((part) => Buffer.from(part, 'base64url'))
  return parts && joinToken(parts) === token ? parts : undefined
}

/**
 * Packs a session into bytes and back. `pack` refuses an access token that no route would accept.
 *
 * Only the access token's payload is compressed. If a secret were compressed together with claims
 * that a user controls, the cookie's size would reveal how much of the secret those claims match
 * (as in the CRIME attack).
 */
export const binarySessionFormat: BinaryFormat<Session> = {
  pack({ accessToken, refreshToken, ...rest }) {
    const [header, payload, signature, extra] = splitToken(accessToken) ?? []
    if (!header || !payload || !signature || extra) throw malformed('not three base64url parts')
    if (payload.length > MAX_TOKEN_BYTES) throw tooLarge(accessToken)
    const refreshParts = splitToken(refreshToken)
    const parts = [
      header,
      deflateRawSync(payload, { dictionary: Buffer.from(DICTIONARY) }),
      signature,
      ...(refreshParts ?? []),
    ]
    const metadata: Metadata = {
      ...rest,
      // A refresh token that cannot be split into parts is stored here, as text.
      refreshToken: refreshParts ? undefined : refreshToken,
      sizes: parts.map(({ length }) => length),
    }
    return Buffer.concat([Buffer.from(`${JSON.stringify(metadata)}\n`), ...parts])
  },

  unpack(bytes) {
    let offset = bytes.indexOf(NEWLINE) + 1
    const { sizes, refreshToken, ...rest } = JSON.parse(
      bytes.toString('utf8', 0, offset),
    ) as Metadata
    const parts = sizes.map((size, index) => {
      const part = bytes.subarray(offset, offset + size)
      offset += size
      return index === PAYLOAD_INDEX
        ? inflateRawSync(part, {
            dictionary: Buffer.from(DICTIONARY),
            maxOutputLength: MAX_TOKEN_BYTES,
          })
        : part
    })
    return {
      ...rest,
      accessToken: joinToken(parts.slice(0, ACCESS_TOKEN_PARTS)),
      refreshToken:
        parts.length > ACCESS_TOKEN_PARTS
          ? joinToken(parts.slice(ACCESS_TOKEN_PARTS))
          : refreshToken,
    }
  },
}
