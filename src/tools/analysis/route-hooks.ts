// Finds the app's hooks that may decide access to a route. What a hook does cannot be known, so such a
// route's status is never certain.
import { hooksOf, REQUEST_HOOKS } from '../../http/fastify/internals.js'
import { requirementOf } from '../../http/guards.js'
import { listedRouteOf, type RouteEntry } from '../../http/route-table.js'
import type { PluginRegistration } from '../../registration.js'

/**
 * Plugins such as @fastify/cors add hooks to the whole app. Such a hook counts only if its source
 * speaks of access.
 */
const SPEAKS_OF_ACCESS = /principal|requireAccess|role|guard|admin|\.can\(|\b40[13]\b/i

/** Returns the function that gives the source of a route's own hooks, and of those of its scope. */
export function createHookFinder({ app }: PluginRegistration): (entry: RouteEntry) => string[] {
  const ofWholeApp = new Set<unknown>(REQUEST_HOOKS.flatMap((name) => hooksOf(app, name)))
  return ({ scope, options }) => {
    const declared = listedRouteOf(options.config ?? {})?.declaredHooks
    return REQUEST_HOOKS.flatMap((name) => [...hooksOf(scope, name), ...(declared?.[name] ?? [])])
      .filter(
        (hook) =>
          !requirementOf(hook) && (!ofWholeApp.has(hook) || SPEAKS_OF_ACCESS.test(String(hook))),
      )
      .map(String)
  }
}
