// Proves at boot that each private part of Fastify on which a guarantee rests is there and works. If one were missing, we
// would see no guards and no scopes, and a request that must be refused could be answered.
import type { FastifyInstance } from 'fastify'
import { listOfHooks, parentOf, REQUEST_HOOKS, scopesWithin } from '../compat/fastify-internals.js'

export function requireInternal(app: FastifyInstance, holds: boolean, what: string): void {
  if (holds) return
  throw new Error(
    `realmgate: Fastify ${app.version} does not keep ${what} where this version of fastify-realmgate expects it, so routes cannot be guarded. Upgrade fastify-realmgate, or use an earlier Fastify.`,
  )
}

/** It works on scopes of its own, which have no routes. */
export async function checkFastifyInternals(app: FastifyInstance): Promise<void> {
  const names = ['onRoute', ...REQUEST_HOOKS, 'preSerialization'] as const
  const marker = (): void => undefined
  let scopes: [outer: FastifyInstance, inner: FastifyInstance] | undefined
  let seesAddedHooks = false
  await app.register(async function realmgateSelfCheck(outer) {
    // The app's `onRegister` hooks may have added hooks of their own, which are still pending.
    await outer.after()
    const lengths = names.map((name) => listOfHooks(outer, name).length)
    for (const name of names) outer.addHook(name as 'onRoute', marker)
    await outer.after()
    seesAddedHooks = names.every(
      (name, index) => listOfHooks(outer, name).length > (lengths[index] ?? 0),
    )
    for (const name of names) listOfHooks(outer, name).unshift(firstHook)
    await outer.register(async function realmgateSelfCheckChild(inner) {
      scopes = [outer, inner]
    })
  })
  const [outer, inner] = scopes ?? [app, app]
  // A new scope copies its parent's hooks, which shows that Fastify reads the lists that we change.
  const readsOurChanges = names.every((name) => listOfHooks(inner, name).includes(firstHook))
  requireInternal(app, seesAddedHooks && readsOurChanges, 'the hooks of a scope')
  requireInternal(
    app,
    parentOf(inner) === outer && parentOf(outer) === app,
    'the parent of a scope',
  )
  requireInternal(app, scopesWithin(app).includes(inner), 'the children of a scope')
}

function firstHook(): void {
  // It is never called.
}
