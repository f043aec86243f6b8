import { statSync } from 'node:fs'
import { parse } from 'dotenv'
import { InputError, readTextFile } from '../lib/text-file.js'
import { VARIABLE_NAMES, type Variables } from '../service/settings.js'

const ENV_FILE = '.env'
const MAX_ENV_MEBIBYTES = 1

/** The environment, over the `.env` file of the working folder. */
export function readVariables(): Variables {
  // Python's tools often leave a folder of this name.
  const stats = statSync(ENV_FILE, { throwIfNoEntry: false })
  if (stats === undefined || stats.isDirectory()) return process.env
  const text = readTextFile(ENV_FILE, MAX_ENV_MEBIBYTES)
  const fromFile = parse(text)
  refuseMisread(text, fromFile)
  const set = Object.entries(process.env).filter(([, value]) => value !== '')
  return { ...fromFile, ...Object.fromEntries(set) }
}

/** The parser skips what it does not understand, and a setting that is dropped or garbled in silence can leave a protection off. */
function refuseMisread(text: string, parsed: Variables): void {
  for (const [index, line] of text.split('\n').entries()) {
    const [, written = '', rest = ''] =
      /^\s*(?:(?:export|set)\s+|\$env:)?["']?(\w+)(.*)/i.exec(line) ?? []
    const name = VARIABLE_NAMES.find((known) => known === written.toUpperCase())
    if (name === undefined) continue
    const fault = (what: string): InputError =>
      new InputError(`${ENV_FILE}, line ${index + 1}: ${what}`)
    const value = parse(line)[name]
    if (value === undefined) throw fault(`write ${name}=value, with the name in capitals`)
    if (value !== parsed[name]) continue
    if (/^["'`“”‘’]/.test(value) && rest.replace(/^\s*[=:]\s*/, '').startsWith(value))
      throw fault(`the value of ${name} has a quote that is curly or not closed`)
    if (/\$\{\w+/.test(value) && !rest.includes("'"))
      throw fault(
        `the value of ${name} refers to another variable, which is not expanded. Write the value out`,
      )
    if (/^\s*=\s*[^\s"'`#]+#/.test(rest))
      throw fault(`a # would cut the value of ${name} short. Put the value in quotes`)
  }
}
