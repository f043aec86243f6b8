import { parseArgs, type ParseArgsConfig } from 'node:util'
import { messageOf } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'

export interface Command {
  help: string
  /** Gives the exit code; nothing for a server that keeps running. */
  run: (args: string[]) => Promise<0 | 1 | undefined>
}

/** The app's access rules stop its boot. To a tool that is a finding, not a wrong call. */
export class BootError extends Error {}

type Flags = NonNullable<ParseArgsConfig['options']>

export function parseCall<const T extends Flags>(
  args: string[],
  options: T,
  maxPositionals = 0,
): ReturnType<typeof parseArgs<{ options: T; allowPositionals: true }>> {
  try {
    const call = parseArgs({ args, options, allowPositionals: true })
    // The extra argument is not quoted: it may be a token or a password.
    if (call.positionals.length > maxPositionals) throw new Error('too many arguments')
    return call
  } catch (error) {
    throw new InputError(`${messageOf(error).split(/\.\s/)[0]}. See --help`)
  }
}
