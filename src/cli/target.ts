// The app that a tool looks at: our service, or the user's own.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import Fastify, { type FastifyInstance, type FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { isObject } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { messageOf } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { withEncodedPath, withoutTrailingSlash } from '../lib/url.js'
import { attachInspector, type Registration } from '../registration.js'
import { readSettings, type Variables } from '../service/settings.js'
import { BootError } from './command.js'
import { readVariables } from './environment.js'

export const TARGET_FLAGS = {
  issuer: { type: 'string' },
  audience: { type: 'string' },
  'internal-url': { type: 'string' },
  app: { type: 'string' },
  json: { type: 'boolean' },
  strict: { type: 'boolean' },
} as const

export const TARGET_HELP = `  --issuer <url>        In place of KEYCLOAK_ISSUER
  --audience <id>       In place of KEYCLOAK_AUDIENCE
  --internal-url <url>  In place of KEYCLOAK_INTERNAL_URL
  --app <module>        Your own app in place of the service: a module whose default export
                        is a Fastify plugin, or a function that builds an instance
  --json                Print JSON
  --strict              Exit with 1 on a warning of check, or an unknown verdict of explain`

type Flags = Partial<Record<'issuer' | 'audience' | 'internal-url' | 'app', string>>

/** On standard error, which leaves JSON whole. */
export function sayWhoseRoutes({ app }: Flags): void {
  if (app === undefined)
    console.error(
      "note: these are the routes of Realmgate's own demo service. For your app's, add --app <module>.",
    )
}

export function variablesWith(flags: Flags): Variables {
  const given = {
    KEYCLOAK_ISSUER: flags.issuer,
    KEYCLOAK_AUDIENCE: flags.audience,
    KEYCLOAK_INTERNAL_URL: flags['internal-url'],
  }
  const variables = { ...readVariables() }
  // The internal URL of one issuer says nothing of another.
  if (flags.issuer !== undefined && flags.issuer !== variables.KEYCLOAK_ISSUER)
    delete variables.KEYCLOAK_INTERNAL_URL
  return {
    ...variables,
    ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
  }
}

/** Boots the app without listening. `fallbacks` stand in for settings of the service that the command has no use for. */
export async function loadTarget(
  flags: Flags,
  fallbacks: Variables = {},
): Promise<[Registration, ...Registration[]]> {
  const variables = variablesWith(flags)
  const found: Registration[] = []
  const inspect = (app: FastifyInstance): void =>
    attachInspector(app, (registration) => {
      registration.app.log.level = 'silent'
      found.push(registration)
    })
  if (flags.app === undefined) {
    const settings = readSettings({
      ...fallbacks,
      ...Object.fromEntries(Object.entries(variables).filter(([, value]) => value)),
    })
    const { service, MAX_HEADER_BYTES } = await import('../service/app.js')
    const app = Fastify({ http: { maxHeaderSize: MAX_HEADER_BYTES } })
    inspect(app)
    await app.register(service, { settings }).ready()
  } else {
    delete process.env.KEYCLOAK_INTERNAL_URL
    Object.assign(process.env, variables)
    await bootModule(flags.app, inspect)
    refuseIgnoredFlags(flags, found)
  }
  const [first, ...others] = found
  if (first) return [first, ...others]
  throw new InputError(
    `${flags.app} does not register this copy of fastify-realmgate. If it has its own copy, run "npx realmgate" in its project`,
  )
}

/** An answer about another issuer or audience than the one asked for would mislead. */
function refuseIgnoredFlags(
  { app, issuer, audience }: Flags,
  registrations: readonly Registration[],
): void {
  const realms = registrations.flatMap(({ settings }) => settings.realms)
  const ignored = (flag: string, variable: string): InputError =>
    new InputError(
      `${app} does not read ${variable}, so ${flag} has no effect on it. Leave the flag out`,
    )
  if (realms.length === 0) return
  if (
    issuer !== undefined &&
    !realms.some((realm) => realm.issuer === withEncodedPath(withoutTrailingSlash(issuer)))
  )
    throw ignored('--issuer', 'KEYCLOAK_ISSUER')
  if (
    audience !== undefined &&
    !realms.some((realm) =>
      toList(realm.audience).some((each) => audience.split(',').includes(String(each))),
    )
  ) {
    throw ignored('--audience', 'KEYCLOAK_AUDIENCE')
  }
}

const isInstance = (value: unknown): value is FastifyInstance =>
  isObject(value) && typeof value.ready === 'function' && typeof value.inject === 'function'

async function bootModule(path: string, onInstance: (app: FastifyInstance) => void): Promise<void> {
  if (!existsSync(path)) throw new InputError(`${path} does not exist`)
  // What the app prints must not end up in our JSON.
  const write = process.stdout.write.bind(process.stdout)
  process.stdout.write = process.stderr.write.bind(process.stderr)
  // The app may make its own instance, and Fastify announces each one here.
  const onInitialization = (message: unknown): void =>
    onInstance((message as { fastify: FastifyInstance }).fastify)
  subscribe('fastify.initialization', onInitialization)
  try {
    let exported = ((await import(pathToFileURL(resolve(path)).href)) as { default?: unknown })
      .default
    // CommonJS that a compiler made from `export default`.
    if (isObject(exported) && 'default' in exported) exported = exported.default
    await (await instanceOf(exported)).ready()
  } catch (error) {
    const message = messageOf(error)
    if (message.startsWith('realmgate: ') && !(error instanceof TypeError))
      throw new BootError(message.slice('realmgate: '.length))
    throw new InputError(`${path} did not start: ${message}`)
  } finally {
    process.stdout.write = write
    unsubscribe('fastify.initialization', onInitialization)
  }
}

async function instanceOf(exported: unknown): Promise<FastifyInstance> {
  if (isInstance(exported)) return exported
  if (typeof exported !== 'function')
    throw new Error(
      'its default export must be a Fastify plugin, or a function that builds an instance',
    )
  const host = Fastify()
  if (exported.length > 1 || Symbol.for('plugin-meta') in exported) {
    await host.register(exported as FastifyPluginAsync)
    return host
  }
  // `(app) => …` and `(options) => …` look alike. This argument is an instance to the one, and has no fields to the other.
  let built = undefined as unknown
  const scope = Object.create(host) as FastifyInstance
  const call = exported as (app?: FastifyInstance) => unknown
  await host.register(
    fastifyPlugin(async () => void (built = await (exported.length === 0 ? call() : call(scope)))),
  )
  return isInstance(built) ? built : host
}
