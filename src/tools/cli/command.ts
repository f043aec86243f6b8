import { parseArgs, type ParseArgsConfig } from 'node:util'
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'

export interface Command {
  help: string
  /** Resolves to the exit code, or to `undefined` for a server that keeps running. */
  run: (args: string[]) => Promise<0 | 1 | undefined>
}

/**
 * The inspected app failed to boot because of a mistake in its access checks or its set-up. The CLI
 * reports this as a finding (exit code 1), not as a usage error (exit code 2).
 */
export class BootError extends Error {}

type Flags = NonNullable<ParseArgsConfig['options']>

/** Parses the arguments. Throws an `InputError` for an unknown or repeated flag, or an extra argument. */
export function parseCommandLine<const T extends Flags>(
  args: string[],
  options: T,
  maxPositionals = 0,
): ReturnType<typeof parseArgs<{ options: T; allowPositionals: true }>> {
  try {
    const { tokens, ...parsed } = parseArgs({ args, options, allowPositionals: true, tokens: true })
    // `parseArgs` would keep only the last value.
    const names = tokens.flatMap((token) =>
      token.kind === 'option' && token.value !== undefined ? token.name : [],
    )
    const repeated = names.find(
      (name, index) => !options[name]?.multiple && names.indexOf(name) < index,
    )
    if (repeated !== undefined) throw new Error(`--${repeated} can be given only once`)
    // The message does not quote the extra argument, which may be a token or a password.
    if (parsed.positionals.length > maxPositionals) throw new Error('too many arguments')
    return parsed
  } catch (error) {
    // Keep only the first sentence of the message from `parseArgs`.
    throw new InputError(`${messageOf(error).split(/\.\s/)[0]}. See --help`)
  }
}
