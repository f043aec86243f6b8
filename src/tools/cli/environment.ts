import { statSync } from 'node:fs'
import { parse } from 'dotenv'
import { InputError, readTextFile } from '../../lib/text-file.js'
import { VARIABLE_NAMES, type Variables } from '../../service/settings.js'

const ENV_FILE = '.env'
const MAX_ENV_MEBIBYTES = 1

/** The account that reads a live realm. */
export const READER_VARIABLES = [
  'REALMGATE_READER_ISSUER',
  'REALMGATE_READER_ID',
  'REALMGATE_READER_SECRET',
] as const

/**
 * Merges the `.env` file of the working directory with the environment. An environment variable
 * takes precedence unless it is empty. The reader's secret is left out, because the result reaches
 * the user's code and a realm file's placeholders.
 */
export function readVariables(): Variables {
  const fromFile = readEnvFile()
  const fromEnvironment = Object.entries(process.env).filter(
    ([, value]) => value !== '' || !fromFile,
  )
  const variables = { ...fromFile, ...Object.fromEntries(fromEnvironment) }
  delete variables.REALMGATE_READER_SECRET
  return variables
}

/** Returns `undefined` if there is no `.env` file. */
export function readEnvFile(): Variables | undefined {
  // A Python virtual environment is often a directory named `.env`.
  const stats = statSync(ENV_FILE, { throwIfNoEntry: false })
  if (stats === undefined || stats.isDirectory()) return undefined
  const text = readTextFile(ENV_FILE, MAX_ENV_MEBIBYTES)
  const fromFile = parse(text)
  assertParsedCorrectly(text, fromFile)
  return fromFile
}

/**
 * Throws if dotenv would drop or garble one of the known settings. dotenv silently skips what it
 * cannot parse, and a lost setting could leave a security feature switched off.
 */
function assertParsedCorrectly(text: string, parsed: Variables): void {
  for (const [index, line] of text.split('\n').entries()) {
    // Also match the forms that other tools use: `export NAME`, `set NAME` and `$env:NAME`.
    const [, writtenName = '', afterName = ''] =
      /^\s*(?:(?:export|set)\s+|\$env:)?["']?(\w+)(.*)/i.exec(line) ?? []
    const name = [...VARIABLE_NAMES, ...READER_VARIABLES].find(
      (knownName) => knownName === writtenName.toUpperCase(),
    )
    if (name === undefined) continue
    const lineError = (message: string): InputError =>
      new InputError(`${ENV_FILE}, line ${index + 1}: ${message}`)
    const value = parse(line)[name]
    if (value === undefined) throw lineError(`write ${name}=value, with the name in capitals`)
    // Skip a line that does not supply the final value, as when a later line overrides it.
    if (value !== parsed[name]) continue
    const writtenValue = afterName.replace(/^\s*[=:]\s*/, '')
    // dotenv removes a matching pair of quotes. If the opening quote is still there, it had no
    // valid closing quote.
    if (/^["'`“”‘’]/.test(value) && writtenValue.startsWith(value)) {
      throw lineError(`the value of ${name} has a quote that is curly or not closed`)
    }
    // dotenv does not expand `${NAME}`. Single quotes show that the text is meant literally.
    if (/\$\{\w+/.test(value) && !afterName.includes("'")) {
      throw lineError(
        `the value of ${name} refers to another variable, which is not expanded. Write the value out`,
      )
    }
    // In an unquoted value, dotenv treats `#` as the start of a comment.
    if (/^\s*=\s*[^\s"'`#]+#/.test(afterName)) {
      throw lineError(`a # would cut the value of ${name} short. Put the value in quotes`)
    }
  }
}
