// Fastify has no public API to list the hooks or children of a scope (an encapsulation context), or
// to insert a hook before existing ones. All reads of Fastify's private fields go through this
// file. The self-test in http/boot-checks/fastify-self-test.ts stops the boot if a Fastify version
// stores them elsewhere.
import type { FastifyInstance, onRequestHookHandler, onRouteHookHandler } from 'fastify'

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
 * function of each hook that is added from here on. The plugin recognizes a guard (a `requireRole`
 * or `requireAccess` hook) by its identity, so a wrapper would hide the guard.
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
  const hooks = internalHooksOf(scope, name)
  if (hooks.length > 0) hooks.unshift(hook)
  else scope.addHook(name as 'onRequest', hook as onRequestHookHandler)
}
