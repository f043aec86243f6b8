import { OwnershipChecker, type Ownership } from '../keycloak/resource-ownership.js'
import type { Fetch } from '../keycloak/options.js'
import {
  requestPermission,
  permissionMissing,
  permissionNameProblem,
  type NamedPermission,
} from '../keycloak/permission-request.js'
import type { Send } from '../keycloak/scheduler/call.js'
import type { Scheduler } from '../keycloak/scheduler/scheduler.js'
import type { Deadline } from '../keycloak/scheduler/deadline.js'
import { copyString } from '../lib/copy-string.js'
import { toList } from '../lib/list.js'
import type { Principal } from '../principal.js'
import { asRefusal, isUnavailable, refusalOf, throwIfRefused, type Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { noteIfInactive } from './inactive-tokens.js'
import { ResultCache, REFUSAL_BYTES, type Loaded } from './result-cache.js'
import { stateOf, type CachedResult, type PermissionResult } from './token-state.js'
import { ALL_PERMISSIONS, NEW_RESOURCE } from './watch/affected-tokens.js'
import type { Watches } from './watches.js'

/**
 * Permissions have a separate cache, so that someone who invents resource names cannot evict
 * introspection results. This size fits about 50,000 grants.
 */
const MAX_CACHE_BYTES = 16 * 1024 * 1024
/**
 * Up to this many of a token's recent results are also stored on the token itself, where a lookup
 * needs no cache key.
 */
const MAX_RECENT_PERMISSIONS = 8
// Event targets name the kinds of Keycloak event that invalidate a cached result.
const POLICY_TARGETS = [ALL_PERMISSIONS]
const POLICY_AND_RESOURCE_TARGETS = [ALL_PERMISSIONS, NEW_RESOURCE]

interface Caller {
  readonly token: VerifiedToken
  readonly principal: Principal
  readonly usesDpop: boolean
}

/**
 * Checks permissions with Keycloak's Authorization Services, one call per permission, and caches
 * the results.
 */
export class PermissionChecker {
  readonly #resultCache: ResultCache<PermissionResult>
  readonly #apiResources: OwnershipChecker

  constructor(fetcher: Fetch | undefined, watches: Watches, scheduler: Scheduler) {
    this.#resultCache = new ResultCache(watches, scheduler, MAX_CACHE_BYTES)
    this.#apiResources = new OwnershipChecker(fetcher, scheduler)
  }

  /** Refuses unless every permission is granted. */
  async verify(
    permissions: readonly NamedPermission[],
    caller: Caller,
    deadline: Deadline,
  ): Promise<void> {
    const uncached: NamedPermission[] = []
    for (const permission of permissions) {
      const cached = this.#cachedResult(permission, caller.token)
      throwIfRefused(cached ? cached.value.refusal : refuseLocally(permission, caller))
      if (!cached) {
        // The name may be a slice of the request's URL. Copy it, so that the cache does not keep
        // the whole URL in memory.
        uncached.push({ resource: copyString(permission.resource), scope: permission.scope })
      }
    }
    if (uncached.length > 0) await this.#fetchAll(uncached, caller, deadline.signal)
  }

  #cachedResult(
    permission: NamedPermission,
    token: VerifiedToken,
  ): CachedResult<PermissionResult> | undefined {
    const state = stateOf(token)
    const recent = state.recentPermissions?.find(
      ({ value }) => value.resource === permission.resource && value.scope === permission.scope,
    )
    if (recent && this.#resultCache.isFresh(recent, token)) return recent
    const result = this.#resultCache.get(token, keyOf(permission))
    if (result) {
      state.recentPermissions = [
        result,
        ...toList(state.recentPermissions).filter((entry) => entry !== recent),
      ].slice(0, MAX_RECENT_PERMISSIONS)
    }
    return result
  }

  async #fetchAll(
    permissions: readonly NamedPermission[],
    { token, principal }: Caller,
    signal: AbortSignal,
  ): Promise<void> {
    const verifyOne = async (permission: NamedPermission): Promise<void> => {
      const load = this.#load.bind(this, token, principal.subject, permission)
      const query = {
        key: keyOf(permission),
        kind: 'permission',
        user: principal.subject,
        load,
      } as const
      throwIfRefused((await this.#resultCache.fetch(token, query, signal)).value.refusal)
    }
    const refusals = await Promise.all(permissions.map((each) => refusalOf(verifyOne(each))))
    // A denial takes precedence over a 503, because a retry cannot help a caller who lacks one of
    // the permissions.
    throwIfRefused(
      refusals.find((refusal) => refusal && !isUnavailable(refusal)) ??
        refusals.find(isUnavailable),
    )
  }

  /** A refusal is cached too, unless it is a 503. */
  async #load(
    token: VerifiedToken,
    subject: string,
    permission: NamedPermission,
    send: Send,
  ): Promise<Loaded<PermissionResult>> {
    const { resource, scope } = permission
    let ownership: Ownership | undefined
    let refusal: Refusal | undefined
    try {
      const grantedIds = await requestPermission(token, permission, send)
      ownership = await this.#apiResources.ownershipOf(token.realm, resource, grantedIds, send)
      if (ownership === 'shadowed') refusal = shadowedRefusal(permission)
    } catch (error) {
      if (isUnavailable(error)) throw error
      refusal = asRefusal(error)
      noteIfInactive(token, refusal)
    }
    return {
      value: { resource, scope, refusal },
      subject,
      // Creating a resource can turn a denial into a grant. It can also cancel a grant on a user's
      // resource, if the new resource belongs to the API and has the same name.
      eventTargets: ownership === 'api' ? POLICY_TARGETS : POLICY_AND_RESOURCE_TARGETS,
      lastsUntilEvent: false,
      bytes: resource.length + (refusal ? REFUSAL_BYTES : 0),
    }
  }
}

/**
 * Returns the permission's cache key. The key is unambiguous because a scope never contains `#`.
 */
const keyOf = ({ resource, scope = '' }: NamedPermission): string => `${scope}#${resource}`

const shadowedRefusal = (permission: NamedPermission): Refusal =>
  permissionMissing(
    permission,
    "a grant only on a user's resource of that name",
    "The API owns a resource with the same name, and a name always refers to the API's resource. Refer to a user's resource by its id.",
  )

/** Returns a refusal if Keycloak cannot evaluate this permission for this caller. */
function refuseLocally(
  permission: NamedPermission,
  { token, usesDpop }: Caller,
): Refusal | undefined {
  if (!token.realm.options.introspection) {
    const hint =
      'This route requires permissions. Set the introspection option on every realm whose tokens may call the route.'
    return permissionMissing(permission, 'a realm without the introspection option', hint)
  }
  // The boot checks this for a configured realm, but cannot for a tenant.
  if (!token.realm.options.authorizedParties) {
    const hint =
      'With Authorization on, any client of the realm can get a token for this API. List the clients that may call it in authorizedParties.'
    return permissionMissing(permission, 'a realm without the authorizedParties option', hint)
  }
  if (usesDpop) {
    return permissionMissing(
      permission,
      'a DPoP token',
      'Keycloak does not evaluate permissions for DPoP tokens. Use a bearer token, or require roles instead.',
    )
  }
  const problem = permissionNameProblem(permission.resource)
  return problem === undefined
    ? undefined
    : permissionMissing(
        permission,
        `a name that ${problem}`,
        'The request was refused without calling Keycloak.',
      )
}
