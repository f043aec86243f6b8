// Loads the user's code: an app for `--app`, or the service's routes for `--routes`.
import { subscribe, unsubscribe } from 'node:diagnostics_channel'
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
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { RoutesModule } from '../../service/app.js'
import { SettingError } from '../../service/settings.js'
import { BootError } from './command.js'

const ERROR_PREFIX = 'realmgate: '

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
    // A failed import does not say where the syntax error is.
    const hint =
      error instanceof SyntaxError && !/export named|JSON/.test(message)
        ? `. "node ${path}" shows the line`
        : ''
    throw new InputError(`${path} did not start: ${cause}${hint}`)
  }
}

async function importModule(path: string): Promise<Json> {
  if (!existsSync(path)) throw new InputError(`${path} does not exist`)
  if (/\.(json|ya?ml)$/i.test(path)) {
    throw new InputError(`${path} is not a JavaScript module. A realm file goes after --realm`)
  }
  // The variable is emptied and not removed, because the app's own dotenv would restore it.
  process.env.REALMGATE_READER_SECRET = ''
  const exported = (await import(pathToFileURL(resolve(path)).href)) as Json
  // A module that was compiled from `export default` to CommonJS has a second `default` level.
  return isObject(exported.default) && 'default' in exported.default ? exported.default : exported
}

/** Resolves to `undefined` without a path, which stands for the demo's routes. */
export async function loadRoutes(path: string | undefined): Promise<RoutesModule | undefined> {
  if (path === undefined) return undefined
  return reportingFailureOf(path, async () => {
    const { default: plugin, ...others } = await importModule(path)
    if (typeof plugin !== 'function') {
      throw new Error(
        'its default export must be a Fastify plugin, such as async function (app) { … }',
      )
    }
    // In CommonJS, `module.exports.rules` is a property of the plugin.
    const { rules = (plugin as { rules?: unknown }).rules ?? [], ...unknown } = others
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
  try {
    return await reportingFailureOf(path, async () => {
      const app = await toFastifyInstance((await importModule(path)).default, hostOptions)
      await app.ready()
      return app
    })
  } finally {
    unsubscribe('fastify.initialization', onInitialization)
  }
}

const isFastifyInstance = (value: unknown): value is FastifyInstance =>
  isObject(value) && typeof value.ready === 'function' && typeof value.inject === 'function'

/** Turns a module's default export (an instance, a plugin or a factory) into a Fastify instance. */
async function toFastifyInstance(
  exported: unknown,
  hostOptions: FastifyServerOptions,
): Promise<FastifyInstance> {
  if (isFastifyInstance(exported)) return exported
  if (typeof exported !== 'function') {
    throw new Error(
      'its default export must be a Fastify plugin, or a function that builds an instance',
    )
  }
  const host = Fastify(hostOptions)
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
