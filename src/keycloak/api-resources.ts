import { LRUCache } from 'lru-cache'
import { isObject, isNonEmptyString } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { messageOf } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import type { Fetch } from './options.js'
import type { Realm } from './realms/realm.js'
import type { Scheduler, Send } from './scheduler/scheduler.js'
import { SingleFlight } from './scheduler/shared-call.js'
import { fetchServiceToken, unverifiedClaimsOf, type ServiceToken } from './service-token.js'
import { CallError, fetchJson, hintOf, isOutage, StatusError } from './transport.js'

const MAX_CACHED_BYTES = 4 * 1024 * 1024
const TOKEN_HINT =
  'The introspection client must be able to get a bearer token of its own: enable its service account user, and switch off "Require DPoP bound tokens".'
const PROXY_HINT =
  'This server must reach authz/protection/ under the URL of the realm, through any proxy.'

/** Who owns the granted resource: the API, a user while the API has none of that name, or a user beside the API's own. */
export type Ownership = 'api' | 'user' | 'shadowed'

/** Tells the API's own resources from users' resources of the same name, through Keycloak's Protection API. */
export class ApiResources {
  readonly #fetch: Fetch | undefined
  readonly #scheduler: Scheduler
  /** The resources that are known to be the API's. A resource cannot change its owner, so these never go stale. */
  readonly #known = new LRUCache<string, true>({
    maxSize: MAX_CACHED_BYTES,
    sizeCalculation: (_value, key) => 100 + key.length,
  })
  readonly #tokens = new WeakMap<Realm, ServiceToken>()
  readonly #tokenCalls = new SingleFlight<ServiceToken>()

  constructor(fetcher: Fetch | undefined, scheduler: Scheduler) {
    this.#fetch = fetcher
    this.#scheduler = scheduler
  }

  /** `grantedIds` are the resources called `name` that Keycloak has granted. */
  async ownershipOf(
    realm: Realm,
    name: string,
    grantedIds: readonly string[],
    send: Send,
  ): Promise<Ownership | Refusal> {
    const keyOf = (id: string): string => JSON.stringify([realm.options.issuer, id])
    if (
      grantedIds.length === 0 ||
      grantedIds.some((id) => id === name || this.#known.get(keyOf(id)))
    )
      return 'api'
    try {
      const id = await this.#findId(realm, name, send)
      if (id === undefined) return 'user'
      this.#known.set(keyOf(id), true)
      return grantedIds.includes(id) ? 'api' : 'shadowed'
    } catch (error) {
      const hint =
        error instanceof StatusError && !isOutage(error)
          ? `${TOKEN_HINT} ${PROXY_HINT}`
          : hintOf(error)
      return new Refusal('issuer_unavailable', {
        expected: "the id of the API's own resource",
        actual: messageOf(error),
        hint,
      })
    }
  }

  async #findId(realm: Realm, name: string, send: Send): Promise<string | undefined> {
    const cached = this.#tokens.get(realm)
    try {
      if (cached && !cached.isDue()) return await this.#lookUp(realm, name, cached, send)
    } catch (error) {
      // "Sign out all" ends our token too.
      if (!(error instanceof StatusError) || isOutage(error)) throw error
    }
    const { result } = this.#tokenCalls.callFor(realm.options.issuer, () =>
      this.#scheduler.send({ realm, user: 'service account', topic: 'service token' }, (signal) =>
        fetchServiceToken(realm, this.#fetch, signal),
      ),
    )
    const token = await result
    this.#tokens.set(realm, token)
    return this.#lookUp(realm, name, token, send)
  }

  async #lookUp(
    { keys, options }: Realm,
    name: string,
    token: ServiceToken,
    send: Send,
  ): Promise<string | undefined> {
    const base = `${keys.address.internalUrl}/authz/protection`
    const headers = { authorization: `Bearer ${token.text}` }
    const query = new URLSearchParams({
      name,
      exactName: 'true',
      owner: options.introspection?.clientId ?? '',
      deep: 'true',
    })
    const url = `${base}/resource_set?${query.toString()}`
    try {
      const found = await send((signal) => fetchJson(this.#fetch, url, { headers, signal }))
      if (!Array.isArray(found))
        throw new CallError(url, 'did not answer with a list of resources', PROXY_HINT)
      // The search ignores letter case.
      const resource = found.filter(isObject).find((each) => each.name === name)
      return resource && String(resource._id)
    } catch (error) {
      // "Remote resource management" is off, or an older Keycloak misses the role uma_protection in our token.
      if (!(
        error instanceof StatusError &&
        (error.oauthError === 'not_supported' || error.status === 403)
      ))
        throw error
      return this.#readFromTicket(`${base}/permission`, name, headers, send)
    }
  }

  /** A permission ticket needs no setting or role, and Keycloak stores nothing for it. Its format is not documented, so it is the fallback. */
  async #readFromTicket(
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
      const answer = await send((signal) =>
        fetchJson(this.#fetch, url, { ...request, signal }, { expectedStatus: 201 }),
      )
      const [permission] =
        isObject(answer) && isNonEmptyString(answer.ticket)
          ? toList(unverifiedClaimsOf(answer.ticket).permissions)
          : []
      if (isObject(permission) && isNonEmptyString(permission.rsid)) return permission.rsid
      throw new CallError(
        url,
        'gave a ticket that we cannot read',
        'Switch on "Remote resource management" in the Authorization settings.',
      )
    } catch (error) {
      if (error instanceof StatusError && error.oauthError === 'invalid_resource_id')
        return undefined
      throw error
    }
  }
}
