import { isStillTrusted, type Realm } from '../keycloak/realms/realm.js'
import type { SigningKey } from '../keycloak/keys/signing-key.js'
import type { Json } from '../lib/json.js'
import { MAX_TOKEN_BYTES } from './decode.js'

/** Who a token says has signed it. */
export interface Signer {
  /** The token's header, whose algorithm is allowed. */
  readonly header: Json
  /** The token's `iss`, which names `realm`. */
  readonly issuer: unknown
  readonly realm: Realm
  readonly key: SigningKey
}

const MAX_SIGNERS = 10_000
const MAX_HEADER_BYTES = 512

/** How Keycloak's payloads start: `exp`, a few plain claims, and `iss`. */
const KEYCLOAK_START = /^\{"exp":(\d+),(?:"\w+":(?:\d+|"[\w:-]*"),)*"iss":"([\w:/.%~-]+)"/
const START_LENGTH = 320

const headerOf = (token: string): string => token.slice(0, token.indexOf('.') + 1)

/**
 * Saves a new token from being parsed twice: once to find its key, and once by the signature check. All tokens of one key
 * have the same header. This only picks a key, and admits nothing. A token that is malformed further on fails the
 * signature check, which also holds each part to the base64url alphabet.
 */
export class SignerCache {
  readonly #byHeader = new Map<string, Signer>()

  /** Nothing for a token that may have expired, or that does not plainly name the same issuer. */
  get(token: string): Signer | undefined {
    const header = headerOf(token)
    const signer = token.length <= MAX_TOKEN_BYTES ? this.#byHeader.get(header) : undefined
    if (!signer) return undefined
    const start = KEYCLOAK_START.exec(
      Buffer.from(token.slice(header.length, header.length + START_LENGTH), 'base64url').toString(
        'latin1',
      ),
    )
    const nowMs = Date.now()
    return start &&
      start[2] === signer.issuer &&
      Number(start[1]) * 1000 > nowMs &&
      isStillTrusted(signer, nowMs)
      ? signer
      : undefined
  }

  /** Only after the signature has passed, so that strangers cannot fill it. */
  add(token: string, signer: Signer): void {
    if (this.#byHeader.size >= MAX_SIGNERS) this.#byHeader.clear()
    // A copy, since a part of a string would keep the whole token alive.
    const header = Buffer.from(headerOf(token)).toString()
    if (header.length <= MAX_HEADER_BYTES) this.#byHeader.set(header, signer)
  }
}
