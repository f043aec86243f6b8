import { readFileSync, statSync } from 'node:fs'
import { isObject } from './json.js'
import { messageOf } from './show.js'

/**
 * An error in the user's input, such as a file or an argument. The message names the cause, so the
 * user needs no stack trace.
 */
export class InputError extends Error {}

const MEBIBYTE = 1024 * 1024
/** Windows PowerShell writes UTF-16. */
const ENCODING_BY_MARK: Record<string, string> = { fffe: 'utf-16le', feff: 'utf-16be' }

/** Reads a file that the user has supplied. */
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
 * Decodes UTF-8, or whatever a byte-order mark names, and converts line endings to `\n`. `name`
 * identifies the input in the error.
 */
export function decodeText(bytes: Buffer, name: string): string {
  const decoder = new TextDecoder(ENCODING_BY_MARK[bytes.toString('hex', 0, 2)], { fatal: true })
  try {
    // UTF-16 without its mark is valid UTF-8, with a NUL after each letter.
    const text = decoder.decode(bytes)
    if (!text.includes('\0')) return text.replace(/\r\n?/g, '\n')
  } catch {
    // The error below names the cause.
  }
  throw new InputError(
    `${name} is not UTF-8 text. Unpack it if it is compressed. If it is text in another encoding, save it as UTF-8`,
  )
}
