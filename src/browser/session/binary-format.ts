// Format 2 of a session: its tokens as bytes, where format 1 has them as base64 inside base64.
import { deflateRawSync, inflateRawSync } from 'node:zlib'
import type { BinaryFormat } from './seal.js'
import type { Session } from './session.js'

/** No token that we accept is larger. */
const MAX_PAYLOAD_BYTES = 32 * 1024
const NEWLINE = 0x0a
/** What most of Keycloak's tokens hold. It is part of the format: a changed one would not open what is stored. */
const DICTIONARY =
  '"groups":["/"organization":"allowed-origins":["https://"resource_access":{"account":{"roles":["manage-account","manage-account-links","view-profile"]}},' +
  '{"exp":,"iat":,"auth_time":,"jti":"onrtac:","iss":"https:///realms/","aud":["account"],"sub":"","typ":"Bearer","azp":"","sid":"","acr":"1",' +
  '"realm_access":{"roles":["default-roles-","offline_access","uma_authorization"]},"scope":"openid email profile","email_verified":false,' +
  '"name":"","preferred_username":"","given_name":"","family_name":"","email":"'

interface Head extends Omit<Session, 'accessToken'> {
  /** Of the access token's three parts, then of the refresh token's. */
  readonly sizes: readonly number[]
}

const joined = (parts: readonly Buffer[]): string =>
  parts.map((part) => part.toString('base64url')).join('.')

/** `undefined` for a token that would not come back the same. */
function partsOf(token: string | undefined): Buffer[] | undefined {
  const parts = token?.split('.').map((part) => Buffer.from(part, 'base64url'))
  return parts && joined(parts) === token ? parts : undefined
}

/** Only the access token's payload is compressed. Beside a secret, the size would tell how much of it a user's own claims repeat. */
export const sessionPacking: BinaryFormat<Session> = {
  pack({ accessToken, refreshToken, ...rest }) {
    const [header, payload, signature, extra] = partsOf(accessToken) ?? []
    if (!header || !payload || !signature || extra || payload.length > MAX_PAYLOAD_BYTES)
      return undefined
    const ofRefresh = partsOf(refreshToken)
    const parts = [
      header,
      deflateRawSync(payload, { dictionary: Buffer.from(DICTIONARY) }),
      signature,
      ...(ofRefresh ?? []),
    ]
    const head: Head = {
      ...rest,
      refreshToken: ofRefresh ? undefined : refreshToken,
      sizes: parts.map(({ length }) => length),
    }
    return Buffer.concat([Buffer.from(`${JSON.stringify(head)}\n`), ...parts])
  },

  unpack(bytes) {
    let at = bytes.indexOf(NEWLINE) + 1
    const { sizes, refreshToken, ...rest } = JSON.parse(bytes.toString('utf8', 0, at)) as Head
    const parts = sizes.map((size, index) => {
      const part = bytes.subarray(at, (at += size))
      return index === 1
        ? inflateRawSync(part, {
            dictionary: Buffer.from(DICTIONARY),
            maxOutputLength: MAX_PAYLOAD_BYTES,
          })
        : part
    })
    return {
      ...rest,
      accessToken: joined(parts.slice(0, 3)),
      refreshToken: parts.length > 3 ? joined(parts.slice(3)) : refreshToken,
    }
  },
}
