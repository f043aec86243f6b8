// Express-style middleware is no route, so no rule reaches it, and by default it answers before access is judged.
import type { FastifyInstance } from 'fastify'
import { reachOf, toSegments } from '../access/pattern.js'
import { isProtection } from '../access/requirement.js'
import { toList } from '../values.js'
import type { Warnings } from '../warnings.js'
import type { RouteTable } from './route-table.js'
import { hooksOf, privateField, scopesWithin } from './scopes.js'

/** Each plugin with its option that picks the hook, its hook's name, and its list of what `use` was given. */
const PLUGINS = [
  { name: '@fastify/express', option: 'expressHook', hookName: 'runConnect', list: 'fastify-express-middlewares' },
  { name: '@fastify/middie', option: 'hook', hookName: 'runMiddie', list: 'fastify-middie-middlewares' },
]

type Use = [pathOrMiddleware: unknown, middleware: unknown]

const pathsOf = ([path]: Use): string[] => {
  const paths = toList(path).filter((each) => typeof each === 'string')
  return paths.length > 0 ? paths : ['/']
}

const isRouter = (use: Use): boolean => use.flat().some((each) => typeof each === 'function' && 'handle' in each)

export function warnOfMiddleware(app: FastifyInstance, table: RouteTable, warnings: Warnings): void {
  const scopes = scopesWithin(app)
  for (const { name, option, hookName, list } of PLUGINS) {
    const seen = new Set<unknown>()
    for (const scope of scopes.filter((each) => each.hasPlugin(name))) {
      // Child scopes have a copy of their parent's list.
      const uses = ((privateField(scope, list) ?? []) as Use[]).filter(([path, middleware]) => !seen.has(middleware ?? path))
      for (const [path, middleware] of uses) seen.add(middleware ?? path)
      if (uses.length === 0) continue
      const runsLate = [...hooksOf(scope, 'preValidation'), ...hooksOf(scope, 'preHandler')].some((hook) => hook.name === hookName)
      if (runsLate) {
        warnOfRules(uses.filter(isRouter).flatMap(pathsOf), scope, table, warnings)
        continue
      }
      warnings.add({
        code: 'REALMGATE_MIDDLEWARE_UNGUARDED',
        message: `The middleware of ${name} at ${[...new Set(uses.flatMap(pathsOf))].join(', ')} runs before access is judged, so what it answers is open to anyone`,
        fix: `Register ${name} with { ${option}: 'preHandler' }.`,
      })
    }
  }
}

/** A router that runs late has `defaultAccess`, unless a wildcard route of its scope stands for it. */
function warnOfRules(paths: readonly string[], scope: FastifyInstance, { listed, setup }: RouteTable, warnings: Warnings): void {
  for (const path of paths) {
    const wildcard = `${path.replace(/\/$/, '')}/*`
    const served = toSegments(wildcard, setup.caseSensitive)
    const rule = setup.rules.find(({ given, segments }) => isProtection(given.access) && reachOf(segments, served) !== 'none')
    if (!rule || listed.some((route) => route.scope === scope && route.options.url === wildcard)) continue
    warnings.add({
      code: 'REALMGATE_MIDDLEWARE_UNGUARDED',
      message: `The router at ${path} is not reached by ${rule.label}, since rules reach only Fastify's routes`,
      fix: `Mount it in a scope of its own with that prefix, and declare the route '/*' there for all methods.`,
    })
  }
}
