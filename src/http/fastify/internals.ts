// Fastify has no public API to list an app's routes, or the hooks or children of a scope, or to
// insert a hook before existing ones. All reads of Fastify's private fields go through this file.
// The self-test in self-test.ts stops the boot if a Fastify version stores them elsewhere.
import type {
  FastifyInstance,
  FastifyRequest,
  HTTPMethods,
  onRequestHookHandler,
  onRouteHookHandler,
  RouteOptions,
} from 'fastify'

/** The hooks that run before the handler, in execution order. */
export const REQUEST_HOOKS = ['onRequest', 'preParsing', 'preValidation', 'preHandler'] as const

export type RequestHook = (typeof REQUEST_HOOKS)[number]

type Hook = (...args: never[]) => unknown

/** Returns the parent scope, which is a scope's prototype, or `undefined` for the root scope. */
export function parentOf(scope: FastifyInstance): FastifyInstance | undefined {
  const parent = Object.getPrototypeOf(scope) as Partial<FastifyInstance> | null
  return typeof parent?.addHook === 'function' ? (parent as FastifyInstance) : undefined
}

export function rootOf(scope: FastifyInstance): FastifyInstance {
  const parent = parentOf(scope)
  return parent ? rootOf(parent) : scope
}

/**
 * Reads a value that Fastify or a plugin stores under a private symbol, by the symbol's
 * description. It also searches the prototype chain, which for a scope means its parent scopes.
 */
export function privateField(owner: unknown, description: string): unknown {
  if (typeof owner !== 'object' || owner === null) return undefined
  const symbolKey = Object.getOwnPropertySymbols(owner).find(
    (symbol) => symbol.description === description,
  )
  return symbolKey
    ? Reflect.get(owner, symbolKey)
    : privateField(Object.getPrototypeOf(owner), description)
}

/** Returns the scope and all of its descendants that have been created so far. */
export function scopesWithin(scope: FastifyInstance): FastifyInstance[] {
  return [
    scope,
    ...((privateField(scope, 'fastify.children') ?? []) as FastifyInstance[]).flatMap(scopesWithin),
  ]
}

/** Returns Fastify's internal array of hooks, not a copy. Changing it changes the scope's hooks. */
export const internalHooksOf = (scope: FastifyInstance, name: string): Hook[] =>
  (privateField(scope, 'fastify.hooks') as Record<string, Hook[]> | undefined)?.[name] ?? []

/** A tracer such as @fastify/otel wraps hooks. This maps each wrapper to the original hook. */
const originalHooks = new WeakMap<Hook, Hook>()

/**
 * Returns a scope's hooks in execution order, including inherited ones. A hook that a tracer has
 * wrapped is returned unwrapped.
 */
export const hooksOf = (scope: FastifyInstance, name: RequestHook | 'preSerialization'): Hook[] =>
  internalHooksOf(scope, name).map((hook) => originalHooks.get(hook) ?? hook)

/**
 * A tracer may have replaced `addHook` in order to wrap each hook. If so, this records the original
 * function of each hook that is added from here on. The plugin recognizes a guard by its identity,
 * so a wrapper would hide the guard.
 */
export function trackWrappedHooks(app: FastifyInstance): void {
  const addHook = Reflect.get(app, 'addHook') as (name: string, hook: Hook) => FastifyInstance
  const isFastifysOwn = addHook.name === 'addHook'
  if (isFastifysOwn) return
  Reflect.set(app, 'addHook', function (this: FastifyInstance, name: string, hook: Hook) {
    const result = addHook.call(this, name, hook)
    if (name !== 'preSerialization' && !REQUEST_HOOKS.some((hookName) => hookName === name)) {
      return result
    }
    // Fastify stores a hook asynchronously, so the wrapper can be read only in `after`.
    this.after(() => {
      const stored = internalHooksOf(this, name).at(-1)
      if (stored) originalHooks.set(stored, hook)
    })
    return result
  })
}

/** Adds a hook that runs before those of plugins that were registered earlier. */
export function addFirstHook(
  scope: FastifyInstance,
  name: 'onRoute',
  hook: onRouteHookHandler,
): void
export function addFirstHook(
  scope: FastifyInstance,
  name: 'onRequest' | 'preHandler',
  hook: onRequestHookHandler,
): void
export function addFirstHook(
  scope: FastifyInstance,
  name: 'onRoute' | RequestHook,
  hook: Hook,
): void {
  for (const each of scopesWithin(scope)) internalHooksOf(each, name).unshift(hook)
}

/** A route or a not-found handler, as Fastify has stored it. */
export interface StoredRoute {
  readonly scope: FastifyInstance
  /** The object that a request to the route gets as `routeOptions.config`. */
  readonly config: object
  /** What Fastify has kept of the route's options. A not-found handler has no `url`. */
  readonly options: RouteOptions
}

export type HookLists = Record<RequestHook, Hook[] | null>

type RouteContext = Pick<RouteOptions, 'schema' | 'handler' | 'validatorCompiler'> &
  HookLists & {
    server: FastifyInstance
    config: Pick<RouteOptions, 'method'>
  }

type RouterEntry = { store: RouteContext; path: string; opts: { constraints?: object } }

function toStoredRoute(context: RouteContext, url?: string, constraints?: object): StoredRoute {
  const { server, config, schema, handler, validatorCompiler } = context
  // The scope's hooks come first, and the route's own follow.
  const hooks = REQUEST_HOOKS.map((name) => [
    name,
    context[name]?.slice(internalHooksOf(server, name).length),
  ])
  const { method } = config
  const options = { url, method, config, schema, handler, validatorCompiler, constraints }
  return {
    scope: server,
    config,
    options: { ...options, ...Object.fromEntries(hooks) } as RouteOptions,
  }
}

/**
 * `printRoutes` passes each route to `buildPrettyMeta`, and the setter keeps the router from
 * replacing that function with its own.
 */
function routerEntriesOf(app: FastifyInstance): RouterEntry[] {
  const entries = new Map<RouteContext, RouterEntry>()
  function collect(entry: RouterEntry): object {
    entries.set(entry.store, entry)
    return {}
  }
  for (const method of app.supportedMethods as HTTPMethods[]) {
    const options = { method, includeMeta: true }
    app.printRoutes(
      Object.defineProperty(options, 'buildPrettyMeta', {
        get: () => collect,
        set: () => undefined,
      }),
    )
  }
  return [...entries.values()]
}

/**
 * Lists all routes of the app, including those that no `onRoute` hook of the plugin has seen. Call
 * it once the app is ready.
 */
export const storedRoutesOf = (app: FastifyInstance): StoredRoute[] =>
  routerEntriesOf(app).map(({ store, path, opts }) => toStoredRoute(store, path, opts.constraints))

const notFoundContextsOf = (app: FastifyInstance): RouteContext[] =>
  [
    ...new Set(
      scopesWithin(rootOf(app)).map((scope) => privateField(scope, 'fastify.404ContextKey')),
    ),
  ].filter(Boolean) as RouteContext[]

/** Lists the app's not-found handlers. Call it once the app is ready. */
export const notFoundHandlersOf = (app: FastifyInstance): StoredRoute[] =>
  notFoundContextsOf(app).map((context) => toStoredRoute(context))

/**
 * Calls `listener` when an unmatched URL has passed all hooks, and reaches a not-found handler of
 * this scope. Call it once the app is ready.
 */
export function beforeNotFoundHandlers(
  app: FastifyInstance,
  listener: (request: FastifyRequest) => void,
): void {
  for (const context of notFoundContextsOf(app).filter(({ server }) => isWithin(server, app))) {
    const { handler } = context
    context.handler = function (request, reply) {
      listener(request)
      return handler.call(this, request, reply)
    }
  }
}

/**
 * Returns the hooks that Fastify runs for each route and not-found handler of this scope. Assigning a
 * list changes them. Call it once the app is ready.
 */
export function hookListsWithin(
  app: FastifyInstance,
): Record<'routes' | 'notFoundHandlers', HookLists[]> {
  const isInScope = ({ server }: RouteContext): boolean => isWithin(server, app)
  return {
    routes: routerEntriesOf(app)
      .map(({ store }) => store)
      .filter(isInScope),
    notFoundHandlers: notFoundContextsOf(app).filter(isInScope),
  }
}

/** Whether `scope` is `ancestor` or one of its descendants. */
export const isWithin = (scope: FastifyInstance, ancestor: FastifyInstance): boolean =>
  scope === ancestor || Object.prototype.isPrototypeOf.call(ancestor, scope)
