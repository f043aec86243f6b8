// Finds the guards among the hooks of a route or of a Fastify scope.
import type { FastifyInstance, RouteOptions } from 'fastify'
import type { Requirement } from '../access/requirement.js'
import { toList } from '../lib/list.js'
import { hooksOf, REQUEST_HOOKS, type RequestHook } from './fastify/internals.js'
import { requirementOf } from './guards.js'

export type RouteHooks = Record<RequestHook, readonly unknown[]>

/** Takes one hook or a list of hooks, and returns the requirements of those that are guards. */
export const guardsAmong = (hooks: unknown): Requirement[] =>
  toList<unknown>(hooks).flatMap((hook) => requirementOf(hook) ?? [])

export const copyHooks = (options: RouteOptions): RouteHooks =>
  Object.fromEntries(
    REQUEST_HOOKS.map((name) => [name, [...toList<unknown>(options[name])]]),
  ) as Record<RequestHook, unknown[]>

/**
 * Returns the requirements of the guards in a route's options. `declared` holds the route's hooks
 * from before any `onRoute` hook changed them. A tracer such as @fastify/otel replaces each hook
 * with a wrapper, which is not recognized as a guard. So if an unknown function has appeared among
 * the hooks, a declared guard that has disappeared is assumed to be wrapped, and still counts.
 */
export function guardsOfRoute(options: RouteOptions, declared: RouteHooks): Requirement[] {
  return REQUEST_HOOKS.flatMap((name) => {
    const hooks = toList<unknown>(options[name])
    const mayBeWrapped = hooks.some(
      (hook) => !declared[name].includes(hook) && !requirementOf(hook),
    )
    return guardsAmong([
      ...hooks,
      ...(mayBeWrapped ? declared[name].filter((hook) => !hooks.includes(hook)) : []),
    ])
  })
}

/** Returns the requirements of the guards that `addHook` added to this scope or a parent. */
export const guardsOfScope = (scope: FastifyInstance): Requirement[] =>
  REQUEST_HOOKS.flatMap((name) => guardsAmong(hooksOf(scope, name)))
