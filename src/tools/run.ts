import { createRequire } from 'node:module'
import { isObject } from '../lib/json.js'
import { InputError } from '../lib/text-file.js'
import { SettingError } from '../service/settings.js'
import { BootError, type Command } from './cli/command.js'
import { escapeControlChars } from './cli/terminal.js'

// Each command is imported on demand, so that it loads only the dependencies that it uses.
const COMMANDS = new Map<string, () => Promise<{ command: Command }>>([
  ['serve', () => import('./serve.js')],
  ['dev', () => import('./dev/command.js')],
  ['explain', () => import('./explain/command.js')],
  ['routes', () => import('./review/routes-command.js')],
  ['who', () => import('./review/who-command.js')],
  ['diff', () => import('./review/diff-command.js')],
  ['export', () => import('./init/export-command.js')],
  ['init', () => import('./init/command.js')],
  ['check', () => import('./check/command.js')],
  ['token', () => import('./token.js')],
])

const HELP = `Usage: realmgate <command> [--help]

  serve     Run your routes, or the demo's, as a service against Keycloak
  dev       Run your app, or the demo, on a built-in test issuer or a temporary Keycloak
  explain   Explain why a token is accepted or refused
  routes    List each route's access, and who can call it
  who       List who can call one route, and why
  diff      Show who gains and loses access between two realms
  export    Print what decides access in a realm, as a file to check in
  init      Print a new realm file that fits your app
  check     Check that a realm file, or the live server, is compatible with the API
  token     Get a token from the demo realm or the test issuer

Exit codes: 0 success, 1 a problem was found, 2 invalid usage or input`

async function dispatch([name, ...args]: string[]): Promise<number | undefined> {
  const isHelpFlag = (arg: string | undefined): boolean => arg === '--help' || arg === '-h'
  if (name === undefined) {
    console.error(HELP)
    return 2
  }
  if (name === '--version') {
    return printAndSucceed(
      (createRequire(import.meta.url)('../../package.json') as { version: string }).version,
    )
  }
  if (isHelpFlag(name) || name === 'help') return printAndSucceed(HELP)
  const loadCommand = COMMANDS.get(name)
  if (!loadCommand) {
    throw new InputError(`no such command. The commands are ${[...COMMANDS.keys()].join(', ')}`)
  }
  const { command } = await loadCommand()
  return args.some(isHelpFlag) ? printAndSucceed(command.help) : command.run(args)
}

function printAndSucceed(text: string): 0 {
  console.log(text)
  return 0
}

/**
 * Runs a command line. Resolves to the exit code, or to `undefined` if the command started a server
 * that keeps running.
 */
export async function run(args: string[]): Promise<number | undefined> {
  try {
    return await dispatch(args)
  } catch (error) {
    if (error instanceof BootError) {
      console.error(
        `realmgate: the app does not boot: ${error.message.split('\n').map(escapeControlChars).join('\n')}`,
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
    console.error(`realmgate: ${escapeControlChars(error.message)}`)
    return 2
  }
}
