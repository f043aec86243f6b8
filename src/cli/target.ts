// Loads the target, which is the app that a command inspects. With `--app`, the target is the
// user's own app. Otherwise it is the demo service, the standalone API behind `realmgate serve`.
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
import { attachInspector, type PluginRegistration } from '../registration.js'
import { readSettings, type Variables } from '../service/settings.js'
import { readCredentialFile } from './credential-file.js'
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

export const TARGET_HELP = `  --issuer <url>        Overrides KEYCLOAK_ISSUER
  --audience <id>       Overrides KEYCLOAK_AUDIENCE
  --internal-url <url>  Overrides KEYCLOAK_INTERNAL_URL
  --app <module>        Your own app instead of the service: a module whose default export
                        is a Fastify plugin, or a function that builds an instance
  --json                Print JSON
  --strict              Exit with 1 if check finds a warning, or explain has an unknown verdict`

export type TargetFlags = Partial<Record<'issuer' | 'audience' | 'internal-url' | 'app', string>>

/**
 * Without `--app`, notes that the routes belong to the demo service. The note goes to stderr so
 * that JSON on stdout stays valid.
 */
export function noteIfDemoRoutes({ app }: TargetFlags): void {
  if (app === undefined) {
    console.error(
      "note: these are the routes of Realmgate's own demo service. For your app's routes, add --app <module>.",
    )
  }
}

/** Reads the variables from the environment and `.env`. Flags such as `--issuer` override them. */
export function readVariablesWithFlags(flags: TargetFlags): Variables {
  const overrides = {
    KEYCLOAK_ISSUER: flags.issuer,
    KEYCLOAK_AUDIENCE: flags.audience,
    KEYCLOAK_INTERNAL_URL: flags['internal-url'],
  }
  const variables = { ...readVariables() }
  // The configured internal URL belongs to the configured issuer, so drop it if `--issuer` names a
  // different issuer.
  if (flags.issuer !== undefined && flags.issuer !== variables.KEYCLOAK_ISSUER) {
    delete variables.KEYCLOAK_INTERNAL_URL
  }
  return {
    ...variables,
    ...Object.fromEntries(Object.entries(overrides).filter(([, value]) => value !== undefined)),
  }
}

/**
 * Boots the app without listening, and returns its registrations. A registration holds the
 * components of one instance of the plugin. `fallbacks` are placeholder settings. The demo service
 * needs them to boot, but the command does not use them.
 */
export async function loadTarget(
  flags: TargetFlags,
  fallbacks: Variables = {},
): Promise<[PluginRegistration, ...PluginRegistration[]]> {
  const variables = readVariablesWithFlags(flags)
  const registrations: PluginRegistration[] = []
  // The plugin passes each of its registrations to this callback, which is called an inspector.
  const collectRegistrations = (app: FastifyInstance): void =>
    attachInspector(app, (registration) => {
      registration.app.log.level = 'silent'
      registrations.push(registration)
    })
  if (flags.app === undefined) {
    const settings = readSettings({
      ...fallbacks,
      // An empty variable counts as unset, and must not replace a fallback.
      ...Object.fromEntries(Object.entries(variables).filter(([, value]) => value)),
    })
    const { service, MAX_HEADER_BYTES } = await import('../service/app.js')
    const app = Fastify({ http: { maxHeaderSize: MAX_HEADER_BYTES } })
    collectRegistrations(app)
    await app.register(service, { settings, fileCredential: readCredentialFile(settings) }).ready()
  } else {
    // The user's app reads `process.env`. `readVariablesWithFlags` may have dropped the internal
    // URL, and `Object.assign` never removes a variable. So delete that URL before assigning.
    delete process.env.KEYCLOAK_INTERNAL_URL
    Object.assign(process.env, variables)
    await bootModule(flags.app, collectRegistrations)
    assertFlagsWereApplied(flags, registrations)
  }
  const [first, ...others] = registrations
  if (first) return [first, ...others]
  throw new InputError(
    `${flags.app} does not register this copy of fastify-realmgate. If the app has its own copy, run "npx realmgate" in the app's project`,
  )
}

/**
 * Throws if the app ignored `--issuer` or `--audience`. A report about a different issuer or
 * audience than the requested one would be misleading.
 */
function assertFlagsWereApplied(
  { app, issuer, audience }: TargetFlags,
  registrations: readonly PluginRegistration[],
): void {
  const realms = registrations.flatMap(({ settings }) => settings.realms)
  const ignoredFlagError = (flag: string, variable: string): InputError =>
    new InputError(
      `${app} does not read ${variable}, so ${flag} has no effect on it. Leave the flag out`,
    )
  // An app that resolves all its realms on demand (the `tenants` option) has nothing to compare.
  if (realms.length === 0) return
  if (
    issuer !== undefined &&
    !realms.some((realm) => realm.issuer === withEncodedPath(withoutTrailingSlash(issuer)))
  ) {
    throw ignoredFlagError('--issuer', 'KEYCLOAK_ISSUER')
  }
  if (
    audience !== undefined &&
    !realms.some((realm) =>
      toList(realm.audience).some((configured) => audience.split(',').includes(String(configured))),
    )
  ) {
    throw ignoredFlagError('--audience', 'KEYCLOAK_AUDIENCE')
  }
}

const isFastifyInstance = (value: unknown): value is FastifyInstance =>
  isObject(value) && typeof value.ready === 'function' && typeof value.inject === 'function'

/** Imports and boots the user's app. Calls `onInstance` for each new Fastify instance. */
async function bootModule(path: string, onInstance: (app: FastifyInstance) => void): Promise<void> {
  if (!existsSync(path)) throw new InputError(`${path} does not exist`)
  // Redirect the app's stdout to stderr while it boots, so that it cannot corrupt the JSON output.
  const originalWrite = process.stdout.write.bind(process.stdout)
  process.stdout.write = process.stderr.write.bind(process.stderr)
  // The app may create its own Fastify instance. Fastify publishes every new instance on this
  // diagnostics channel.
  const onInitialization = (message: unknown): void =>
    onInstance((message as { fastify: FastifyInstance }).fastify)
  subscribe('fastify.initialization', onInitialization)
  try {
    let exported = ((await import(pathToFileURL(resolve(path)).href)) as { default?: unknown })
      .default
    // A module that was compiled from `export default` to CommonJS has a second `default` level.
    if (isObject(exported) && 'default' in exported) exported = exported.default
    await (await toFastifyInstance(exported)).ready()
  } catch (error) {
    const message = messageOf(error)
    // The plugin's errors have this prefix. A `TypeError` among them means an invalid option, which
    // counts as invalid input. The others are mistakes in the app's access checks or set-up.
    if (message.startsWith('realmgate: ') && !(error instanceof TypeError)) {
      throw new BootError(message.slice('realmgate: '.length))
    }
    throw new InputError(`${path} did not start: ${message}`)
  } finally {
    process.stdout.write = originalWrite
    unsubscribe('fastify.initialization', onInitialization)
  }
}

/** Turns a module's default export (an instance, a plugin or a factory) into a Fastify instance. */
async function toFastifyInstance(exported: unknown): Promise<FastifyInstance> {
  if (isFastifyInstance(exported)) return exported
  if (typeof exported !== 'function') {
    throw new Error(
      'its default export must be a Fastify plugin, or a function that builds an instance',
    )
  }
  const host = Fastify()
  // A function is a plugin if it takes `(app, options)`, or if fastify-plugin has marked it.
  if (exported.length > 1 || Symbol.for('plugin-meta') in exported) {
    await host.register(exported as FastifyPluginAsync)
    return host
  }
  // A plugin `(app) => …` and a factory `(options) => …` cannot be told apart. An object that
  // inherits from the host suits both: a plugin sees a Fastify instance, and a factory sees options
  // without any own properties.
  let returned = undefined as unknown
  const scope = Object.create(host) as FastifyInstance
  const pluginOrFactory = exported as (app?: FastifyInstance) => unknown
  await host.register(
    fastifyPlugin(async () => {
      returned = await (exported.length === 0 ? pluginOrFactory() : pluginOrFactory(scope))
    }),
  )
  return isFastifyInstance(returned) ? returned : host
}
