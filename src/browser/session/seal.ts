import { hkdfSync } from 'node:crypto'
import { compactDecrypt, CompactEncrypt } from 'jose'

const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }
/** Up to this length format 1 is written, which every release can open. It leaves the other headers room in 4 KiB. */
const MAX_PLAIN_LENGTH = 2950

export interface Expiring {
  /** Epoch seconds. The browser's own expiry is not relied on. */
  readonly expiresAt: number
}

export const hasExpired = ({ expiresAt }: Expiring): boolean => Date.now() / 1000 >= expiresAt

/** A tighter encoding than JSON. */
export interface BinaryFormat<T> {
  pack: (value: T) => Buffer | undefined
  unpack: (bytes: Buffer) => T
}

export interface Seal<T extends Expiring> {
  seal: (value: T) => Promise<string>
  /** `undefined` for what was edited, or was sealed with another secret or for another purpose. */
  read: (text: string) => Promise<T | undefined>
  /** The same, and for what has expired. */
  open: (text: string) => Promise<T | undefined>
}

/**
 * `v1.` and a JWE of JSON, or `v2.` and one of packed bytes. Each purpose and format has its own keys, so one kind of
 * cookie cannot pass for another, nor one app's for another's.
 */
export function createSeal<T extends Expiring>(
  secrets: readonly string[],
  purpose: readonly string[],
  packing?: BinaryFormat<T>,
): Seal<T> {
  const keysOf = (format: string): Uint8Array[] =>
    secrets.map(
      (secret) =>
        new Uint8Array(
          hkdfSync('sha256', secret, JSON.stringify(purpose), `realmgate cookie ${format}`, 32),
        ),
    )
  const keys = { v1: keysOf('v1'), v2: packing ? keysOf('v2') : [] }

  async function encrypt(format: keyof typeof keys, bytes: Buffer): Promise<string> {
    const encryption = new CompactEncrypt(bytes).setProtectedHeader({ alg: 'dir', enc: 'A256GCM' })
    return `${format}.${await encryption.encrypt(keys[format][0] as Uint8Array)}`
  }

  async function read(text: string): Promise<T | undefined> {
    // Decoders ignore the spare bits of the tag's last character; an edit there should count as one too.
    const format = /^(v1|v2)\..*[AQgw]$/.exec(text)?.[1] as keyof typeof keys | undefined
    for (const key of format ? keys[format] : []) {
      try {
        const bytes = Buffer.from(
          (await compactDecrypt(text.slice('v1.'.length), key, ALGORITHMS)).plaintext,
        )
        return format === 'v2' ? packing?.unpack(bytes) : (JSON.parse(bytes.toString()) as T)
      } catch {
        // Another secret may open it.
      }
    }
    return undefined
  }

  return {
    async seal(value) {
      const plain = await encrypt('v1', Buffer.from(JSON.stringify(value)))
      const packed = plain.length > MAX_PLAIN_LENGTH ? packing?.pack(value) : undefined
      return packed ? encrypt('v2', packed) : plain
    },
    read,
    open: (text) => read(text).then((value) => (value && !hasExpired(value) ? value : undefined)),
  }
}
