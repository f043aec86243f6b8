// Verifies at boot that the Fastify internals that the plugin relies on exist and work. If one were
// missing, the plugin would find no guards and no scopes, and could serve a request that must be
// refused.
import type { FastifyInstance } from 'fastify'
import { internalHooksOf, parentOf, REQUEST_HOOKS, scopesWithin } from './internals.js'

/** Stops the boot unless the Fastify internal that `description` names is present. */
export function assertInternal(
  app: FastifyInstance,
  isPresent: boolean,
  description: string,
): void {
  if (isPresent) return
  throw new Error(
    `realmgate: Fastify ${app.version} does not keep ${description} where this version of fastify-realmgate expects it, so routes cannot be guarded. Upgrade fastify-realmgate, or use an earlier Fastify.`,
  )
}

/** Runs the self-test in two throwaway scopes that have no routes, so the app is not affected. */
export async function checkFastifyInternals(app: FastifyInstance): Promise<void> {
  const hookNames = ['onRoute', ...REQUEST_HOOKS, 'preSerialization'] as const
  const addedHook = (): void => undefined
  let scopes: [outer: FastifyInstance, inner: FastifyInstance] | undefined
  let seesAddedHooks = false
  await app.register(async function realmgateSelfCheck(outer) {
    // Wait for any hooks that the app's `onRegister` hooks have added to this scope.
    await outer.after()
    const countsBefore = hookNames.map((name) => internalHooksOf(outer, name).length)
    for (const name of hookNames) outer.addHook(name as 'onRoute', addedHook)
    await outer.after()
    seesAddedHooks = hookNames.every(
      (name, index) => internalHooksOf(outer, name).length > (countsBefore[index] ?? 0),
    )
    for (const name of hookNames) internalHooksOf(outer, name).unshift(insertedHook)
    await outer.register(async function realmgateSelfCheckChild(inner) {
      scopes = [outer, inner]
    })
  })
  // If the child scope never loaded, the fallback makes the assertions below fail.
  const [outer, inner] = scopes ?? [app, app]
  // A new scope copies its parent's hooks. If the child has the inserted hook, then Fastify really
  // reads the arrays that the plugin modifies.
  const inheritsInsertedHooks = hookNames.every((name) =>
    internalHooksOf(inner, name).includes(insertedHook),
  )
  assertInternal(app, seesAddedHooks && inheritsInsertedHooks, 'the hooks of a scope')
  assertInternal(app, parentOf(inner) === outer && parentOf(outer) === app, 'the parent of a scope')
  assertInternal(app, scopesWithin(app).includes(inner), 'the children of a scope')
}

function insertedHook(): void {
  // Never called: the self-test only looks for this function in the hook arrays.
}
