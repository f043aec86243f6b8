import { ApiResources } from '../keycloak/api-resources.js'
import type { Fetch } from '../keycloak/options.js'
import {
  requestPermission,
  permissionMissing,
  permissionNameProblem,
  type NamedPermission,
} from '../keycloak/permission-request.js'
import type { Scheduler, Send } from '../keycloak/scheduler/scheduler.js'
import type { Waiter } from '../keycloak/scheduler/waiter.js'
import { copyString } from '../lib/copy.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import { toList } from '../lib/list.js'
import type { Principal } from '../principal.js'
import { isUnavailable, Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { ResultCache, REFUSAL_BYTES, type Loaded } from './result-cache.js'
import { stateOf, type CachedResult, type PermissionResult } from './token-state.js'
import { ALL_PERMISSIONS, NEW_RESOURCE } from './watch/affected-tokens.js'
import type { WatchManager } from './watch/watch-manager.js'

/** A budget of their own, so that a caller who invents names cannot evict introspection results. It holds about 50,000 grants. */
const MAX_BYTES = 16 * 1024 * 1024
const MAX_RECENT = 8
const GRANT_KEYS = [ALL_PERMISSIONS]
const GRANT_AND_RESOURCE_KEYS = [ALL_PERMISSIONS, NEW_RESOURCE]

interface Caller {
  readonly token: VerifiedToken
  readonly principal: Principal
  readonly hasProof: boolean
}

/** Asks Keycloak's Authorization Services, one permission at a time, and caches the answers. */
export class PermissionChecker {
  readonly #fetch: Fetch | undefined
  readonly #answers: ResultCache<PermissionResult>
  readonly #resources: ApiResources

  constructor(fetcher: Fetch | undefined, watches: WatchManager, scheduler: Scheduler) {
    this.#fetch = fetcher
    this.#answers = new ResultCache(watches, scheduler, MAX_BYTES)
    this.#resources = new ApiResources(fetcher, scheduler)
  }

  /** Returns a refusal unless all of them are granted. */
  check(
    permissions: readonly NamedPermission[],
    caller: Caller,
    waiter: Waiter,
  ): MaybePromise<Refusal | undefined> {
    const unknown: NamedPermission[] = []
    for (const permission of permissions) {
      const cached = this.#cached(permission, caller.token)
      const refusal = cached ? cached.value.refusal : refuseUnasked(permission, caller)
      if (refusal) return refusal
      if (!cached)
        unknown.push({ resource: copyString(permission.resource), scope: permission.scope })
    }
    return unknown.length === 0 ? undefined : this.#fetchAll(unknown, caller, waiter)
  }

  #cached(
    permission: NamedPermission,
    token: VerifiedToken,
  ): CachedResult<PermissionResult> | undefined {
    const state = stateOf(token)
    const recent = state.recentPermissions?.find(
      ({ value }) => value.resource === permission.resource && value.scope === permission.scope,
    )
    if (recent && this.#answers.isFresh(recent, token)) return recent
    const answer = this.#answers.get(token, keyOf(permission))
    if (answer)
      state.recentPermissions = [
        answer,
        ...toList(state.recentPermissions).filter((each) => each !== recent),
      ].slice(0, MAX_RECENT)
    return answer
  }

  async #fetchAll(
    permissions: readonly NamedPermission[],
    { token, principal }: Caller,
    waiter: Waiter,
  ): Promise<Refusal | undefined> {
    const refusals = await Promise.all(
      permissions.map(async (permission) => {
        const load = this.#load.bind(this, token, principal.subject, permission)
        const answer = await this.#answers.fetch(
          token,
          { key: keyOf(permission), user: principal.subject, load },
          waiter,
        )
        return answer instanceof Refusal ? answer : answer.value.refusal
      }),
    )
    // Trying again is no use to someone who lacks one of them.
    return (
      refusals.find((refusal) => refusal && !isUnavailable(refusal)) ?? refusals.find(isUnavailable)
    )
  }

  async #load(
    token: VerifiedToken,
    subject: string,
    permission: NamedPermission,
    send: Send,
  ): Promise<Loaded<PermissionResult> | Refusal> {
    const { resource, scope } = permission
    const grantedIds = await requestPermission(token, permission, this.#fetch, send)
    const ownership =
      grantedIds instanceof Refusal
        ? grantedIds
        : await this.#resources.ownershipOf(token.realm, resource, grantedIds, send)
    const refusal =
      ownership === 'shadowed'
        ? shadowed(permission)
        : ownership instanceof Refusal
          ? ownership
          : undefined
    if (refusal?.statusCode === 503) return refusal
    return {
      value: { resource, scope, refusal },
      subject,
      // A new resource can end a denial. It also ends a grant on a user's resource, if it is the API's and has that name.
      eventKeys: ownership === 'api' ? GRANT_KEYS : GRANT_AND_RESOURCE_KEYS,
      lastsUntilEvent: false,
      bytes: resource.length + (refusal ? REFUSAL_BYTES : 0),
    }
  }
}

/** No scope holds a `#`. */
const keyOf = ({ resource, scope = '' }: NamedPermission): string => `${scope}#${resource}`

const shadowed = (permission: NamedPermission): Refusal =>
  permissionMissing(
    permission,
    "a grant only on a user's resource of that name",
    "The API has a resource of that name too, and the name means that one. Name a user's resource by its id.",
  )

function refuseUnasked(
  permission: NamedPermission,
  { token, hasProof }: Caller,
): Refusal | undefined {
  if (!token.realm.options.introspection) {
    const hint =
      'This route asks for permissions, so give the option to every realm that may call it.'
    return permissionMissing(permission, 'a realm without the introspection option', hint)
  }
  if (hasProof)
    return permissionMissing(
      permission,
      'a DPoP token',
      'Keycloak does not judge permissions for these. Use a bearer token, or ask for roles.',
    )
  const fault = permissionNameProblem(permission.resource)
  return fault === undefined
    ? undefined
    : permissionMissing(permission, `a name that ${fault}`, 'Keycloak was not asked.')
}
