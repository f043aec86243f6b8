// Loads the user's code: an app for `--app`, or the service's routes for `--routes`.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import Fastify, {
  type FastifyInstance,
  type FastifyPluginAsync,
  type FastifyServerOptions,
} from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { isObject, type Json } from '../../lib/json.js'
import { messageOf, show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { RoutesModule } from '../../service/app.js'
import { SettingError } from '../../service/settings.js'
import { BootError } from './command.js'
import { compilerHintFor, isTypeScript, prepareToLoad } from './typescript.js'

const ERROR_PREFIX = 'realmgate: '

/** The user's code has a syntax error. */
export class SourceError extends InputError {}

export function assertOneModule({ app, routes }: { app?: string; routes?: string }): void {
  if (app !== undefined && routes !== undefined) {
    throw new InputError(
      '--app is a whole app, and --routes are routes for the service. Give only one',
    )
  }
}

/** Runs a step that loads or boots the user's code, and turns its failure into a one-line error. */
export async function reportingFailureOf<T>(
  path: string | undefined,
  step: () => Promise<T>,
): Promise<T> {
  try {
    return await step()
  } catch (error) {
    const isReported = [InputError, SettingError, BootError].some((type) => error instanceof type)
    if (path === undefined || isReported) throw error
    const message = messageOf(error)
    // The plugin's errors have this prefix. A `TypeError` among them means an invalid option, which
    // counts as invalid input. The others are mistakes in the app's access checks or set-up.
    if (message.startsWith(ERROR_PREFIX) && !(error instanceof TypeError)) {
      throw new BootError(message.slice(ERROR_PREFIX.length))
    }
    const cause = message.replace(ERROR_PREFIX, '').replace(/\s*\n\s*/g, ' ')
    const isSyntaxError =
      isObject(error) &&
      ['SyntaxError', 'TransformError'].includes(String(error.name)) &&
      !/export named|JSON/.test(message)
    const { file } = parseModuleFlag(path)
    // Only tsx says where the syntax error is.
    const hint =
      isSyntaxError && !isTypeScript(file)
        ? `. "node ${file}" shows the line`
        : compilerHintFor(file, error)
    throw new (isSyntaxError || message.startsWith('Transform failed') ? SourceError : InputError)(
      `${path} did not start: ${cause}${hint}`,
    )
  }
}

/** Splits the value of `--app` or `--routes`, such as `server.js#buildServer`. */
export function parseModuleFlag(value: string): { file: string; exportName: string } {
  const [, file = value, exportName = 'default'] =
    (existsSync(value) ? undefined : /^(.+)#([\w$]+)$/.exec(value)) ?? []
  return { file, exportName }
}

/** Resolves to the export that `value` names, and to all the exports of its module. */
async function importModule(value: string): Promise<{ chosen: unknown; exports: Json }> {
  const { file, exportName } = parseModuleFlag(value)
  if (!existsSync(file)) throw new InputError(`${file} does not exist`)
  if (/\.(json|ya?ml)$/i.test(file)) {
    throw new InputError(`${file} is not a JavaScript module. A realm file goes after --realm`)
  }
  // The variable is emptied and not removed, because the app's own dotenv would restore it.
  process.env.REALMGATE_READER_SECRET = ''
  await prepareToLoad(resolve(file))
  const namespace = (await import(pathToFileURL(resolve(file)).href)) as Json
  // A CommonJS module's exports are its default export: an object, or a function with properties.
  const inner = namespace.default
  const isObjectOfExports = isObject(inner) && !isFastifyInstance(inner)
  const exports: Json = isObjectOfExports
    ? { ...namespace, default: undefined, ...inner }
    : { ...(typeof inner === 'function' && inner), ...namespace }
  if (exports[exportName] !== undefined) return { chosen: exports[exportName], exports }
  const names = Object.keys(exports).filter(
    (name) => !['__esModule', 'module.exports'].includes(name) && exports[name] !== undefined,
  )
  const suggestion = names.find((name) => typeof exports[name] === 'function')
  throw new InputError(
    `${file} has no ${exportName === 'default' ? 'default export' : `export ${show(exportName)}`}. It exports ${names.length > 0 ? show(names) : 'nothing'}${suggestion === undefined ? '. It must export a Fastify plugin, or a function that builds an instance' : `. Choose one, as in ${file}#${suggestion}`}`,
  )
}

/** Resolves to `undefined` without a path, which stands for the demo's routes. */
export async function loadRoutes(path: string | undefined): Promise<RoutesModule | undefined> {
  if (path === undefined) return undefined
  return reportingFailureOf(path, async () => {
    const { chosen: plugin, exports } = await importModule(path)
    if (typeof plugin !== 'function') {
      throw new Error('its export must be a Fastify plugin, such as async function (app) { … }')
    }
    const { rules = [], ...unknown } = exports
    if (!Array.isArray(rules)) throw new Error('its export "rules" must be a list')
    // Rules under another name would be ignored, and would leave their routes open to any token.
    const misspelled = Object.keys(unknown).find((name) => /^rules?$/i.test(name))
    if (misspelled !== undefined) throw new Error(`rename its export "${misspelled}" to "rules"`)
    return { default: plugin as FastifyPluginAsync, rules: rules as RoutesModule['rules'] }
  })
}

/**
 * Imports and boots the user's app. Calls `onInstance` for each new Fastify instance. `hostOptions`
 * are for the instance that is created if the module exports only a plugin.
 */
export async function bootApp(
  path: string,
  onInstance: (app: FastifyInstance) => void,
  hostOptions: FastifyServerOptions = {},
): Promise<FastifyInstance> {
  // The app may create its own Fastify instance. Fastify publishes every new instance on this
  // diagnostics channel.
  const onInitialization = (message: unknown): void =>
    onInstance((message as { fastify: FastifyInstance }).fastify)
  subscribe('fastify.initialization', onInitialization)
  const booted = new AbortController()
  try {
    return await reportingFailureOf(path, async () => {
      const boot = async (): Promise<FastifyInstance> => {
        const app = await toFastifyInstance((await importModule(path)).chosen, hostOptions)
        await app.ready()
        return app
      }
      // The boot has no time limit, so it fails only once nothing is left that could finish it.
      const stalled = once(process, 'beforeExit', { signal: booted.signal }).then(() => {
        throw new Error(
          'it waits for something that never happens, such as a plugin that does not call done()',
        )
      })
      return Promise.race([boot(), stalled])
    })
  } finally {
    booted.abort()
    unsubscribe('fastify.initialization', onInitialization)
  }
}

const isFastifyInstance = (value: unknown): value is FastifyInstance =>
  isObject(value) && typeof value.ready === 'function' && typeof value.inject === 'function'

/** Turns a module's export (an instance, a plugin or a factory) into a Fastify instance. */
async function toFastifyInstance(
  exported: unknown,
  hostOptions: FastifyServerOptions,
): Promise<FastifyInstance> {
  if (isFastifyInstance(exported)) return exported
  if (typeof exported !== 'function') {
    throw new Error('its export must be a Fastify plugin, or a function that builds an instance')
  }
  const host = Fastify({ ...hostOptions, pluginTimeout: 0 })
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
