import { LRUCache } from 'lru-cache'
import { isObject, isNonEmptyString } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { messageOf } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import { isCredentialError } from './client/errors.js'
import type { Fetch } from './options.js'
import type { Realm } from './realms/realm.js'
import type { Send } from './scheduler/call.js'
import type { Scheduler } from './scheduler/scheduler.js'
import { SingleFlight } from './scheduler/single-flight.js'
import { fetchServiceToken, ServiceSession, type ServiceToken } from './service-session.js'
import { endpointOf, unverifiedClaimsOf } from './token-request.js'
import { CallError, fetchJson, hintOf, isOutage, StatusError } from './transport.js'

const MAX_CACHED_BYTES = 4 * 1024 * 1024
const ENTRY_OVERHEAD_BYTES = 100
const TOKEN_HINT =
  'The introspection client must be able to get a bearer token of its own. Enable the service account user of that client, and switch off "Require DPoP bound tokens".'
const PROXY_HINT =
  'Check that any proxy in front of Keycloak lets this server reach <realm URL>/authz/protection/.'

/**
 * Who owns a granted resource. `api` means that the API's own Keycloak client owns it. `user` means
 * that a user owns it, and the API has no resource of that name. `shadowed` means that a user owns
 * it, but the API has a resource of the same name. The API's resource then takes priority.
 */
export type Ownership = 'api' | 'user' | 'shadowed'

/**
 * Uses Keycloak's Protection API to distinguish the API's resources from user-owned resources with
 * the same name. Resource names are unique only per owner.
 */
export class OwnershipChecker {
  readonly #fetch: Fetch | undefined
  readonly #scheduler: Scheduler
  /**
   * Caches which resources belong to the API. A resource's owner cannot change, so entries never go
   * stale.
   */
  readonly #apiOwned = new LRUCache<string, true>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: (_value, key) => ENTRY_OVERHEAD_BYTES + key.length,
  })
  readonly #sessions = new WeakMap<Realm, ServiceSession>()
  readonly #serviceTokenCalls = new SingleFlight<ServiceToken>()

  constructor(fetcher: Fetch | undefined, scheduler: Scheduler) {
    this.#fetch = fetcher
    this.#scheduler = scheduler
  }

  /**
   * Returns who owns the granted resource. Keycloak may have granted several resources called
   * `name`, and `grantedIds` are their ids.
   */
  async ownershipOf(
    realm: Realm,
    name: string,
    grantedIds: readonly string[],
    send: Send,
  ): Promise<Ownership> {
    const cacheKeyOf = (id: string): string => JSON.stringify([realm.options.issuer, id])
    // No lookup is needed if the route names the resource by its id.
    if (grantedIds.some((id) => id === name || this.#apiOwned.get(cacheKeyOf(id)))) {
      return 'api'
    }
    try {
      const id = await this.#findApiResourceId(realm, name, send)
      if (id === undefined) return 'user'
      this.#apiOwned.set(cacheKeyOf(id), true)
      return grantedIds.includes(id) ? 'api' : 'shadowed'
    } catch (error) {
      // A proxy that blocks only the Protection API may respond with 404.
      const hint =
        error instanceof StatusError &&
        (error.status === 404 || !isOutage(error)) &&
        !isCredentialError(error)
          ? `${TOKEN_HINT} ${PROXY_HINT}`
          : hintOf(error)
      throw new Refusal('issuer_unavailable', {
        expected: "the id of the API's own resource",
        actual: messageOf(error),
        hint,
      })
    }
  }

  /** Returns the id of the API's resource called `name`, or `undefined` if the API has none. */
  #findApiResourceId(realm: Realm, name: string, send: Send): Promise<string | undefined> {
    const session = this.#sessions.get(realm) ?? new ServiceSession()
    this.#sessions.set(realm, session)
    // All users share this call, and `send` would count it against the request's user.
    const signIn = (): Promise<ServiceToken> =>
      this.#serviceTokenCalls.getOrStart(realm.options.issuer, () =>
        this.#scheduler.send({ realm, user: 'service account', kind: 'service token' }, (signal) =>
          fetchServiceToken(endpointOf(realm, signal)),
        ),
      ).result
    const mayBeTokenProblem = (error: unknown): boolean =>
      error instanceof StatusError && !isOutage(error)
    return session.use({ signIn, mayBeTokenProblem }, (token) =>
      this.#queryResourceId(realm, name, token, send),
    )
  }

  async #queryResourceId(
    { keys, options }: Realm,
    name: string,
    token: ServiceToken,
    send: Send,
  ): Promise<string | undefined> {
    const protectionUrl = `${keys.address.internalUrl}/authz/protection`
    const headers = { authorization: `Bearer ${token.text}` }
    const query = new URLSearchParams({
      name,
      exactName: 'true',
      owner: options.introspection?.clientId ?? '',
      deep: 'true',
    })
    const url = `${protectionUrl}/resource_set?${query.toString()}`
    try {
      const resources = await send((signal) => fetchJson(this.#fetch, url, { headers, signal }))
      if (!Array.isArray(resources)) {
        throw new CallError(url, 'did not respond with a list of resources', PROXY_HINT)
      }
      // Keycloak's search is case-insensitive, so compare the names again.
      const resource = resources.filter(isObject).find((candidate) => candidate.name === name)
      return resource && String(resource._id)
    } catch (error) {
      // Fall back to a permission ticket if "Remote resource management" is off, or if an older
      // Keycloak rejects the service token because it lacks the role uma_protection.
      const needsTicket =
        error instanceof StatusError &&
        (error.oauthError === 'not_supported' || error.status === 403)
      if (!needsTicket) throw error
      return this.#readIdFromTicket(`${protectionUrl}/permission`, name, headers, send)
    }
  }

  /**
   * Reads the resource's id from a UMA permission ticket, which is a JWT that lists the requested
   * resources. A ticket needs no setting or role, and Keycloak stores nothing for it. This method
   * is only the fallback, because the ticket's format is undocumented.
   */
  async #readIdFromTicket(
    url: string,
    name: string,
    headers: Record<string, string>,
    send: Send,
  ): Promise<string | undefined> {
    const body = JSON.stringify([{ resource_id: name }])
    const request = {
      method: 'POST',
      headers: { ...headers, 'content-type': 'application/json' },
      body,
    }
    try {
      const response = await send((signal) =>
        fetchJson(this.#fetch, url, { ...request, signal }, { expectedStatus: 201 }),
      )
      const [permission] =
        isObject(response) && isNonEmptyString(response.ticket)
          ? toList(unverifiedClaimsOf(response.ticket).permissions)
          : []
      if (isObject(permission) && isNonEmptyString(permission.rsid)) return permission.rsid
      throw new CallError(
        url,
        'returned a permission ticket in an unknown format',
        'Switch on "Remote resource management" in the Authorization settings.',
      )
    } catch (error) {
      if (error instanceof StatusError && error.oauthError === 'invalid_resource_id') {
        return undefined
      }
      throw error
    }
  }
}
