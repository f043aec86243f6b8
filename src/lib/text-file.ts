import { readFileSync, statSync } from 'node:fs'
import { isObject } from './json.js'
import { messageOf } from './show.js'

/** Something a person gave us is at fault. The message names the cause, and is all that they need to see. */
export class InputError extends Error {}

const MEBIBYTE = 1024 * 1024

/** The one place that reads users' files: UTF-8 or UTF-16, with or without a byte-order mark, and any line ending. */
export function readTextFile(path: string, maxMebibytes: number): string {
  let bytes: Buffer
  try {
    const tooLarge = (size: number): void => {
      if (size <= maxMebibytes * MEBIBYTE) return
      throw new InputError(
        `${path} is too large: ${Math.ceil(size / MEBIBYTE)} MiB, and the limit is ${maxMebibytes} MiB`,
      )
    }
    tooLarge(statSync(path).size)
    bytes = readFileSync(path)
    // A pipe has no size until it is read.
    tooLarge(bytes.length)
  } catch (error) {
    if (error instanceof InputError) throw error
    throw new InputError(
      isObject(error) && error.code === 'ENOENT'
        ? `${path} does not exist`
        : `${path} cannot be read: ${messageOf(error)}`,
    )
  }
  return decodeText(bytes, path)
}

export function decodeText(bytes: Buffer, name: string): string {
  const [first, second] = bytes
  if (
    (first === 0x1f && second === 0x8b) ||
    bytes.subarray(0, 4).equals(Buffer.from('PK\x03\x04'))
  ) {
    throw new InputError(`${name} is compressed: unpack it first`)
  }
  // These files start with an ASCII character, so without a mark its zero byte tells the order.
  const encoding =
    (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
      ? 'utf-16le'
      : (first === 0xfe && second === 0xff) || first === 0
        ? 'utf-16be'
        : 'utf-8'
  let text: string
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch {
    const lenient = new TextDecoder(encoding).decode(bytes)
    const line = lenient.slice(0, lenient.indexOf('\uFFFD')).split('\n').length
    throw new InputError(
      `${name}, line ${line}: not valid ${encoding.toUpperCase()}. Save the file as UTF-8`,
    )
  }
  if (text.includes('\0'))
    throw new InputError(`${name} is not UTF-8 or UTF-16 text. Save the file as UTF-8`)
  return text.replace(/^\uFEFF+/, '').replace(/\r\n?/g, '\n')
}
