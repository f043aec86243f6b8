import { readFileSync, statSync } from 'node:fs'
import { isObject } from './json.js'
import { messageOf } from './show.js'

/**
 * An error in the user's input, such as a file or an argument. The message names the cause, so the
 * user needs no stack trace.
 */
export class InputError extends Error {}

const MEBIBYTE = 1024 * 1024
const ZIP_SIGNATURE = 'PK\x03\x04'

/**
 * Reads a file that the user supplied; all such files are read through this function. It accepts
 * UTF-8 or UTF-16, with or without a byte-order mark, and any line ending.
 */
export function readTextFile(path: string, maxMebibytes: number): string {
  let bytes: Buffer
  try {
    const checkSize = (size: number): void => {
      if (size <= maxMebibytes * MEBIBYTE) return
      throw new InputError(
        `${path} is too large: ${Math.ceil(size / MEBIBYTE)} MiB, and the limit is ${maxMebibytes} MiB`,
      )
    }
    checkSize(statSync(path).size)
    bytes = readFileSync(path)
    // Check again, because the size of a pipe is unknown until it has been read.
    checkSize(bytes.length)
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

/**
 * Decodes UTF-8 or UTF-16, removes any byte-order mark, and converts line endings to `\n`. `name`
 * identifies the input in error messages.
 */
export function decodeText(bytes: Buffer, name: string): string {
  const [first, second] = bytes
  const isGzip = first === 0x1f && second === 0x8b
  if (isGzip || bytes.subarray(0, 4).equals(Buffer.from(ZIP_SIGNATURE))) {
    throw new InputError(`${name} is compressed: unpack it first`)
  }
  // The supported files start with an ASCII character. Without a byte-order mark, the position of
  // that character's zero byte therefore reveals the UTF-16 byte order.
  const isUtf16le = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0)
  const isUtf16be = (first === 0xfe && second === 0xff) || first === 0
  const encoding = isUtf16le ? 'utf-16le' : isUtf16be ? 'utf-16be' : 'utf-8'
  let text: string
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch {
    // Find the line of the first invalid byte, which a lenient decoder replaces with U+FFFD.
    const lossyText = new TextDecoder(encoding).decode(bytes)
    const line = lossyText.slice(0, lossyText.indexOf('\uFFFD')).split('\n').length
    throw new InputError(
      `${name}, line ${line}: not valid ${encoding.toUpperCase()}. Save the file as UTF-8`,
    )
  }
  if (text.includes('\0')) {
    throw new InputError(`${name} is not UTF-8 or UTF-16 text. Save the file as UTF-8`)
  }
  return text.replace(/^\uFEFF+/, '').replace(/\r\n?/g, '\n')
}
