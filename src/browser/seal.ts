import { hkdfSync } from 'node:crypto'
import { compactDecrypt, CompactEncrypt } from 'jose'

const FORMAT = 'v1'
const ALGORITHMS = { keyManagementAlgorithms: ['dir'], contentEncryptionAlgorithms: ['A256GCM'] }

export interface Expiring {
  /** Epoch seconds. The browser's own expiry is not relied on. */
  readonly expiresAt: number
}

export interface Seal<T extends Expiring> {
  seal: (value: T) => Promise<string>
  /** `undefined` for what was edited, has expired, or was sealed with another secret or for another purpose. */
  open: (text: string) => Promise<T | undefined>
}

/** `v1.` and a JWE. Each purpose has its own keys, so one kind of cookie cannot pass for another, nor one app's for another's. */
export function createSeal<T extends Expiring>(secrets: readonly string[], purpose: readonly string[]): Seal<T> {
  const keys = secrets.map(
    (secret) => new Uint8Array(hkdfSync('sha256', secret, JSON.stringify(purpose), `realmgate cookie ${FORMAT}`, 32)),
  )
  return {
    async seal(value) {
      const encryption = new CompactEncrypt(Buffer.from(JSON.stringify(value))).setProtectedHeader({ alg: 'dir', enc: 'A256GCM' })
      return `${FORMAT}.${await encryption.encrypt(keys[0] as Uint8Array)}`
    },
    async open(text) {
      // Decoders ignore the spare bits of the tag's last character; an edit there should count as one too.
      if (!text.startsWith(`${FORMAT}.`) || !/[AQgw]$/.test(text)) return undefined
      for (const key of keys) {
        const opened = await compactDecrypt(text.slice(FORMAT.length + 1), key, ALGORITHMS).catch(() => undefined)
        if (!opened) continue
        const value = JSON.parse(Buffer.from(opened.plaintext).toString()) as T
        return Date.now() / 1000 < value.expiresAt ? value : undefined
      }
      return undefined
    },
  }
}
