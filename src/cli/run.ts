import { createRequire } from 'node:module'
import { isObject } from '../lib/json.js'
import { InputError } from '../lib/text-file.js'
import { SettingError } from '../service/settings.js'
import { BootError, type Command } from './command.js'
import { printable } from './terminal.js'

const COMMANDS = new Map<string, () => Promise<{ command: Command }>>([
  ['serve', () => import('./serve.js')],
  ['dev', () => import('./dev.js')],
  ['explain', () => import('./explain.js')],
  ['routes', () => import('./routes.js')],
  ['check', () => import('./check.js')],
  ['token', () => import('./token.js')],
])

const HELP = `Usage: realmgate <command> [--help]

  serve     Run the service against Keycloak
  dev       Run the service on a built-in test issuer
  explain   Say why a token is accepted or refused
  routes    List each route's access, and who can reach what
  check     Check that a realm file, or the live server, fits the API
  token     Get a token from the demo realm or the dev issuer

Exit codes: 0 fine, 1 a finding, 2 a wrong call`

async function dispatch([name, ...args]: string[]): Promise<number | undefined> {
  const wantsHelp = (arg: string | undefined): boolean => arg === '--help' || arg === '-h'
  if (name === undefined) {
    console.error(HELP)
    return 2
  }
  if (name === '--version')
    return print(
      (createRequire(import.meta.url)('../../package.json') as { version: string }).version,
    )
  if (wantsHelp(name) || name === 'help') return print(HELP)
  const load = COMMANDS.get(name)
  if (!load)
    throw new InputError(`no such command. The commands are ${[...COMMANDS.keys()].join(', ')}`)
  const { command } = await load()
  return args.some(wantsHelp) ? print(command.help) : command.run(args)
}

function print(text: string): 0 {
  console.log(text)
  return 0
}

/** Runs a command line, and gives the exit code; nothing for a server that keeps running. */
export async function run(args: string[]): Promise<number | undefined> {
  try {
    return await dispatch(args)
  } catch (error) {
    if (error instanceof BootError) {
      console.error(
        `realmgate: the app does not boot: ${error.message.split('\n').map(printable).join('\n')}`,
      )
      return 1
    }
    if (isObject(error) && error.code === 'ERR_REQUIRE_ESM' && !process.features.require_module) {
      console.error(
        `realmgate: this needs Node.js 20.19, 22.12 or newer, which can require() an ES module. This is ${process.version}`,
      )
      return 2
    }
    if (!(error instanceof InputError || error instanceof SettingError)) throw error
    console.error(`realmgate: ${printable(error.message)}`)
    return 2
  }
}
