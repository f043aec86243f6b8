// Fastify has no public way to see a scope's hooks or children, or to put a hook ahead of earlier ones. This is the one
// place that reaches inside for that. fastify-checks.ts stops the boot if a version keeps them elsewhere.
import type { FastifyInstance, onRequestHookHandler, onRouteHookHandler } from 'fastify'

/** The hooks that run before the handler, in their order. */
export const REQUEST_HOOKS = ['onRequest', 'preParsing', 'preValidation', 'preHandler'] as const

export type RequestHook = (typeof REQUEST_HOOKS)[number]

type Hook = (...args: never[]) => unknown

export function parentOf(scope: FastifyInstance): FastifyInstance | undefined {
  const parent = Object.getPrototypeOf(scope) as Partial<FastifyInstance> | null
  return typeof parent?.addHook === 'function' ? (parent as FastifyInstance) : undefined
}

export function rootOf(scope: FastifyInstance): FastifyInstance {
  const parent = parentOf(scope)
  return parent ? rootOf(parent) : scope
}

/** What Fastify or a plugin keeps under a private symbol, on a scope or a parent of it, or on any other object. */
export function privateField(owner: unknown, description: string): unknown {
  if (typeof owner !== 'object' || owner === null) return undefined
  const key = Object.getOwnPropertySymbols(owner).find(
    (symbol) => symbol.description === description,
  )
  return key ? Reflect.get(owner, key) : privateField(Object.getPrototypeOf(owner), description)
}

/** The scope and all that have been made inside it so far. */
export function scopesWithin(scope: FastifyInstance): FastifyInstance[] {
  return [
    scope,
    ...((privateField(scope, 'fastify.children') ?? []) as FastifyInstance[]).flatMap(scopesWithin),
  ]
}

export const listOfHooks = (scope: FastifyInstance, name: string): Hook[] =>
  (privateField(scope, 'fastify.hooks') as Record<string, Hook[]> | undefined)?.[name] ?? []

const unwrapped = new WeakMap<Hook, Hook>()

/** In their order, inherited ones included, and as the app gave them. */
export const hooksOf = (scope: FastifyInstance, name: RequestHook | 'preSerialization'): Hook[] =>
  listOfHooks(scope, name).map((hook) => unwrapped.get(hook) ?? hook)

/** A tracer such as @fastify/otel replaces `addHook`, to wrap each hook. If one has, we note from now on what it wraps. */
export function trackWrappedHooks(app: FastifyInstance): void {
  const addHook = Reflect.get(app, 'addHook') as (name: string, hook: Hook) => FastifyInstance
  if (addHook.name === 'addHook') return
  Reflect.set(app, 'addHook', function (this: FastifyInstance, name: string, hook: Hook) {
    const result = addHook.call(this, name, hook)
    if (name !== 'preSerialization' && !REQUEST_HOOKS.some((known) => known === name)) return result
    this.after(() => {
      const stored = listOfHooks(this, name).at(-1)
      if (stored) unwrapped.set(stored, hook)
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
  const hooks = listOfHooks(scope, name)
  if (hooks.length > 0) hooks.unshift(hook)
  else scope.addHook(name as 'onRequest', hook as onRequestHookHandler)
}
