import { LRUCache } from 'lru-cache'
import * as v from 'valibot'
import type { Watches } from '../freshness/watches.js'
import { watchScopeFix, withAdminScopes } from '../keycloak/admin-scopes.js'
import type { KeycloakClient } from '../keycloak/client/client.js'
import { isCredentialError } from '../keycloak/client/errors.js'
import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Realm } from '../keycloak/realms/realm.js'
import type { RealmRegistry } from '../keycloak/realms/registry.js'
import type { Scheduler } from '../keycloak/scheduler/scheduler.js'
import { SingleFlight, type SharedCall } from '../keycloak/scheduler/single-flight.js'
import { abortable, withDeadline, type Deadline } from '../keycloak/scheduler/deadline.js'
import { endpointOf, requestToken, type TokenResponse } from '../keycloak/token-request.js'
import { isOutage, StatusError } from '../keycloak/transport.js'
import { isObject, type Json } from '../lib/json.js'
import type { Log } from '../lib/log.js'
import { httpUrl, parseOrThrow, strictObject } from '../lib/schema.js'
import { show } from '../lib/show.js'
import { asRefusal, Refusal, throwIfRefused } from '../refusal.js'
import { rolesIn } from '../token/principal-from-claims.js'
import {
  isBefore,
  refuseIfLightweight,
  scopesSchema,
  toIssuedToken,
  toScopeParameter,
  type IssuedToken,
} from './issued-token.js'
import { introspectionMissing, tokenRequestFailure, reportFailure } from './token-error.js'

export interface ServiceTokenOptions {
  /** Optional client scopes to request. Default: none. */
  scopes?: readonly string[]
  /** The realm to get the token from. Required if the plugin trusts several realms. */
  issuer?: string
  /**
   * Asks for a token for Keycloak's own admin API. Without it, a token that carries roles of
   * `realm-management` is not handed out. Default: false.
   */
  admin?: boolean
}

export interface ServiceTokensDeps {
  readonly realms: RealmRegistry
  readonly scheduler: Scheduler
  readonly watches: Watches
  readonly timeoutSeconds: number
  readonly log: Log
}

interface Entry {
  readonly token: IssuedToken
  readonly claims: Json
  /** A tenant that is evicted comes back with a new key set and a new watch. */
  readonly keySet: KeySet
  /** The watch's counter of invalidations when the token was requested. */
  readonly generation: number
  /** When a renewal last failed. */
  failedAtMs?: number
}

const MAX_CACHE_BYTES = 16 * 1024 * 1024
/** The token's claims are cached too, so an entry takes about this multiple of its length. */
const BYTES_PER_CHARACTER = 3
/** After this share of the time in which a token is usable, it is renewed in the background. */
const RENEWAL_SHARE = 0.8
/** How long a failed renewal is not repeated, while the old token is still valid. */
const RETRY_DELAY_MS = 5000

const optionsSchema = strictObject({
  scopes: scopesSchema,
  issuer: v.optional(httpUrl),
  admin: v.optional(v.boolean('must be true or false'), false),
})

/**
 * Gets and caches tokens for the service account of the API's own client. The `watch` option has
 * its own token, which can reach the admin API and is never handed out.
 */
export class ServiceTokens {
  readonly #deps: ServiceTokensDeps
  readonly #cache = new LRUCache<string, Entry>({ maxSize: MAX_CACHE_BYTES })
  readonly #calls = new SingleFlight<Entry>()

  constructor(deps: ServiceTokensDeps) {
    this.#deps = deps
  }

  async get(options: unknown = {}): Promise<string> {
    const parsed = parseOrThrow(optionsSchema, options, 'realmgate: serviceToken: options')
    const { timeoutSeconds, log } = this.#deps
    try {
      return await withDeadline(timeoutSeconds, (deadline) => this.#get(parsed, deadline))
    } catch (error) {
      throw reportFailure(asRefusal(error), log)
    }
  }

  async #get(
    { scopes, issuer, admin }: { scopes: readonly string[]; issuer?: string; admin: boolean },
    deadline: Deadline,
  ): Promise<string> {
    const realm = await this.#findRealm(issuer)
    const { client } = realm
    if (!client) throw introspectionMissing()
    const key = JSON.stringify([
      realm.options.issuer,
      client.label.clientId,
      toScopeParameter(scopes),
      admin,
    ])
    const renew = (): SharedCall<Entry> => {
      const call = this.#calls.getOrStart(key, () =>
        this.#fetch(key, realm, client, { scopes, admin }),
      )
      // Nobody waits for a renewal in the background, whose failure has been logged.
      call.result.catch(() => undefined)
      return call
    }

    // An idle tenant's watch must first read the events that it has slept through.
    const catchingUp = this.#deps.watches.watchFor(realm)?.catchUp()
    if (catchingUp) await abortable(catchingUp, deadline.signal).catch(asRefusal)
    const entry = this.#cache.get(key)
    const cached = entry?.token
    // Once a renewal has failed, callers get the old token at once while it is retried.
    if (cached && entry.failedAtMs !== undefined && isBefore(cached.expiresAtMs, cached)) {
      if (Math.abs(Date.now() - entry.failedAtMs) >= RETRY_DELAY_MS) renew()
      return cached.text
    }
    if (
      entry &&
      cached &&
      isBefore(cached.usableUntilMs, cached) &&
      this.#isCurrent(entry, realm)
    ) {
      const { requestedAtMs, usableUntilMs } = cached
      if (!isBefore(requestedAtMs + (usableUntilMs - requestedAtMs) * RENEWAL_SHARE, cached)) {
        renew()
      }
      return cached.text
    }
    try {
      return (await renew().join(deadline.signal)).token.text
    } catch (error) {
      // In an outage, a token that is about to expire or may be outdated is better than none.
      const lastResort = this.#cache.get(key)?.token
      if (lastResort && isBefore(lastResort.expiresAtMs, lastResort)) return lastResort.text
      throw error
    }
  }

  async #findRealm(issuer: string | undefined): Promise<Realm> {
    const { realms } = this.#deps
    if (issuer === undefined) {
      const realm = realms.configured.find(({ client }) => client) ?? realms.configured[0]
      if (realm && !realms.hasMultipleRealms) return realm
      throw new TypeError(
        'realmgate: serviceToken: options.issuer is required, because the plugin trusts several realms',
      )
    }
    const realm = await realms.find(issuer).catch(asRefusal)
    if (!(realm instanceof Refusal)) return realm
    if (realm.statusCode === 503) throw realm
    // This is not the caller's fault, so it must not become a 401.
    throw new Refusal('issuer_unavailable', {
      actual: `the issuer ${show(issuer)} is not trusted`,
      hint: `Pass the issuer ${realm.reason.expected}.`,
    })
  }

  /** Under `watch`, an event such as a new role or "Sign out all" invalidates the cached token. */
  #isCurrent({ claims, generation, keySet }: Entry, realm: Realm): boolean {
    const watch = this.#deps.watches.watchFor(realm)
    return (
      keySet === realm.keys && (watch?.lastInvalidationOf(claims, claims.sub) ?? 0) <= generation
    )
  }

  async #fetch(
    key: string,
    realm: Realm,
    client: KeycloakClient,
    { scopes, admin }: { scopes: readonly string[]; admin: boolean },
  ): Promise<Entry> {
    const { scheduler, watches, log } = this.#deps
    const { clientId } = client.label
    const generation = watches.watchFor(realm)?.generation ?? 0
    const request = (adminScopes: readonly string[]): Promise<TokenResponse> => {
      const scope = toScopeParameter([...scopes, ...adminScopes])
      return scheduler.send({ realm, user: 'service account', kind: 'service token' }, (signal) =>
        requestToken(endpointOf(realm, signal), scope),
      )
    }
    let response: TokenResponse
    try {
      response = await (admin ? withAdminScopes(request) : request([]))
    } catch (error) {
      // Keycloak has refused the account itself, so its earlier token is not handed out either.
      if (error instanceof StatusError && !isOutage(error) && !isCredentialError(error)) {
        this.#cache.delete(key)
      }
      const settings = `Clients > ${show(clientId)} > Settings`
      const refusal = tokenRequestFailure(error, clientId, [
        [/service account|bearer-only/i, `Switch on "Service account roles" under ${settings}.`],
        [/user.*disabled/i, `Enable the user ${show(`service-account-${clientId}`)}.`],
      ])
      const previous = this.#cache.get(key)
      if (previous && isBefore(previous.token.expiresAtMs, previous.token)) {
        previous.failedAtMs = Date.now()
        log.warn(
          refusal.reason,
          'realmgate: cannot renew a service token, so the old one stays in use',
        )
      }
      throw refusal
    }
    const { claims } = response
    const token = toIssuedToken(response)
    this.#cache.delete(key)
    if (!admin) {
      throwIfRefused(refuseIfLightweight(claims, clientId) ?? refuseAdminRoles(claims, clientId))
    }
    const entry = { token, claims, keySet: realm.keys, generation }
    this.#cache.set(key, entry, { size: token.text.length * BYTES_PER_CHARACTER })
    return entry
  }
}

/** In `master`, the roles that manage the realm `shop` belong to the client `shop-realm`. */
function refuseAdminRoles(
  { iss, resource_access: access }: Json,
  clientId: string,
): Refusal | undefined {
  const isMaster = String(iss).endsWith('/realms/master')
  const roles = Object.entries(isObject(access) ? access : {})
    .filter(([client]) => client === 'realm-management' || (isMaster && client.endsWith('-realm')))
    .flatMap(([, entry]) => rolesIn(entry))
  if (roles.length === 0) return undefined
  return new Refusal('issuer_unavailable', {
    expected: "a token with no role for Keycloak's admin API",
    actual: `a token with the roles ${show(roles.toSorted())}, which the other API could use at Keycloak`,
    hint: `Turn off "Full scope allowed" for ${show(clientId)}, and remove the roles of realm-management from its dedicated scope. To keep the watch option working: ${watchScopeFix(show(clientId))} For a token that is meant for Keycloak's admin API, call serviceToken({ admin: true }).`,
  })
}
