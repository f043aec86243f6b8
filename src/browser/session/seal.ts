// Seals values for a cookie or a session store. To seal a value is to encrypt and authenticate it.
import { hkdfSync } from 'node:crypto'
import { compactDecrypt, CompactEncrypt } from 'jose'

const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }
const KEY_BYTES = 32

/** The format, then the JWE's header, no key, a 12-byte IV, the ciphertext and a 16-byte tag. */
const SEALED_VALUE = /^(v1|v2)\.([\w-]+)\.\.([\w-]{16})\.([\w-]+)\.([\w-]{22})$/

type Format = 'v1' | 'v2'

export interface Expiring {
  /** In epoch seconds. The server checks this itself, and does not rely on the cookie's Max-Age. */
  readonly expiresAt: number
}

export const hasExpired = ({ expiresAt }: Expiring): boolean => Date.now() / 1000 >= expiresAt

/** A more compact encoding than JSON. */
export interface BinaryFormat<T> {
  pack: (value: T) => Buffer
  unpack: (bytes: Buffer) => T
}

export interface Seal<T extends Expiring> {
  seal: (value: T) => Promise<string>
  /**
   * Decrypts a value, even if it has expired. Returns `undefined` if it was tampered with, or was
   * sealed with an unknown secret or for another purpose.
   */
  read: (sealed: string) => Promise<T | undefined>
  /** Like `read`, but also returns `undefined` for an expired value. */
  open: (sealed: string) => Promise<T | undefined>
}

/**
 * Returns the format of a sealed value, or `undefined` unless the value is spelled exactly as it
 * was issued. Decryption alone would accept other spellings, such as added white space or a change
 * in the unused bits of a last base64 character, and a store identifies a cookie by its text.
 */
function formatOf(sealed: string): Format | undefined {
  const [, format, ...parts] = SEALED_VALUE.exec(sealed) ?? []
  const isCanonical = (part: string): boolean =>
    Buffer.from(part, 'base64url').toString('base64url') === part
  return parts.every(isCanonical) ? (format as Format | undefined) : undefined
}

/**
 * Creates a `Seal` that encrypts with the first of `secrets`, and decrypts with any of them. A
 * sealed value is `v2.<JWE of packed bytes>` with `binaryFormat`, and `v1.<JWE of JSON>` without it.
 * A `v1` value can be decrypted in both cases.
 *
 * `purpose` names the kind of value and the app. Encryption keys are derived separately for each
 * purpose and format, so a cookie cannot be passed off as another kind of cookie, or as another
 * app's.
 */
export function createSeal<T extends Expiring>(
  secrets: readonly string[],
  purpose: readonly string[],
  binaryFormat?: BinaryFormat<T>,
): Seal<T> {
  const deriveKeys = (format: string): Uint8Array[] =>
    secrets.map(
      (secret) =>
        new Uint8Array(
          hkdfSync(
            'sha256',
            secret,
            JSON.stringify(purpose),
            `realmgate cookie ${format}`,
            KEY_BYTES,
          ),
        ),
    )
  const keysByFormat = { v1: deriveKeys('v1'), v2: binaryFormat ? deriveKeys('v2') : [] }

  async function encrypt(format: Format, bytes: Buffer): Promise<string> {
    const encryption = new CompactEncrypt(bytes).setProtectedHeader({ alg: 'dir', enc: 'A256GCM' })
    return `${format}.${await encryption.encrypt(keysByFormat[format][0] as Uint8Array)}`
  }

  async function read(sealed: string): Promise<T | undefined> {
    const format = formatOf(sealed)
    for (const key of format ? keysByFormat[format] : []) {
      try {
        const bytes = Buffer.from(
          (await compactDecrypt(sealed.slice('v1.'.length), key, ALGORITHMS)).plaintext,
        )
        return format === 'v2' ? binaryFormat?.unpack(bytes) : (JSON.parse(bytes.toString()) as T)
      } catch {
        // Try the key of the next secret.
      }
    }
    return undefined
  }

  return {
    seal: async (value) =>
      binaryFormat
        ? encrypt('v2', binaryFormat.pack(value))
        : encrypt('v1', Buffer.from(JSON.stringify(value))),
    read,
    open: (sealed) =>
      read(sealed).then((value) => (value && !hasExpired(value) ? value : undefined)),
  }
}
