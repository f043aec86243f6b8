// Exchanges a caller's token for one that is meant for another API (RFC 8693).
import * as v from 'valibot'
import type { Caller } from '../access/decide.js'
import { noteIfInactive, wasInactive } from '../freshness/inactive-tokens.js'
import type { Introspector } from '../freshness/introspector.js'
import { ResultCache, type Loaded } from '../freshness/result-cache.js'
import type { Watches } from '../freshness/watches.js'
import type { KeycloakClient } from '../keycloak/client/client.js'
import type { Send } from '../keycloak/scheduler/call.js'
import type { Scheduler } from '../keycloak/scheduler/scheduler.js'
import { withDeadline, type Deadline } from '../keycloak/scheduler/deadline.js'
import { endpointOf, requestToken, unverifiedClaimsOf } from '../keycloak/token-request.js'
import { StatusError } from '../keycloak/transport.js'
import type { Json } from '../lib/json.js'
import type { Log } from '../lib/log.js'
import { nonBlankString, parseOrThrow, strictObject } from '../lib/schema.js'
import { messageOf, show, showTime } from '../lib/show.js'
import type { Principal, RealmRole } from '../principal.js'
import { asRefusal, Refusal, throwIfRefused } from '../refusal.js'
import { actorIn, organizationsIn, realmRolesIn, rolesIn } from '../token/principal-from-claims.js'
import type { VerifiedToken } from '../token/verified-token.js'
import {
  isBefore,
  refuseIfLightweight,
  scopesSchema,
  toIssuedToken,
  toScopeParameter,
  type IssuedToken,
} from './issued-token.js'
import { introspectionMissing, reportFailure, tokenRequestFailure } from './token-error.js'

export interface TokenForOptions {
  /** Optional client scopes of the API's own client to request. Default: none. */
  scopes?: readonly string[]
  /** The realm roles that the new token may have although the caller's lacks them. Default: none. */
  roles?: readonly RealmRole[]
}

export interface TokenExchangeDeps {
  readonly introspector: Introspector
  readonly watches: Watches
  readonly scheduler: Scheduler
  /** Runs every check on a token again, as a new request would. */
  readonly authenticate: (token: string, deadline: Deadline) => Promise<Caller>
  readonly log: Log
  readonly timeoutSeconds: number
}

interface Exchange {
  readonly subjectToken: VerifiedToken
  readonly subject: string
  readonly client: KeycloakClient
  readonly audience: string
  readonly scope: string
  /** The aliases of the caller's organizations. */
  readonly organizations: readonly string[]
}

/** This fits about 15,000 tokens. */
const MAX_CACHE_BYTES = 32 * 1024 * 1024
/** Keycloak gives these roles to every user. */
const KEYCLOAKS_OWN_ROLE = /^(default-roles-.*|offline_access|uma_authorization)$/
const ORGANIZATION_SCOPE = /^organization(:|$)/

const optionsSchema = strictObject({
  scopes: v.optional(
    v.pipe(
      scopesSchema,
      v.check(
        (scopes) => !scopes.some((scope) => ORGANIZATION_SCOPE.test(scope)),
        "must not name an organization. The new token has the caller's organizations, and no others",
      ),
    ),
    [],
  ),
  roles: v.optional(v.array(nonBlankString, 'must be a list'), []),
})

export class TokenExchange {
  readonly #deps: TokenExchangeDeps
  readonly #cache: ResultCache<IssuedToken>

  constructor(deps: TokenExchangeDeps) {
    this.#deps = deps
    this.#cache = new ResultCache(deps.watches, deps.scheduler, MAX_CACHE_BYTES)
  }

  async tokenFor(admitted: Caller, audience: unknown, options: unknown = {}): Promise<string> {
    const target = parseOrThrow(nonBlankString, audience, 'realmgate: tokenFor: the audience')
    const parsed = parseOrThrow(optionsSchema, options, 'realmgate: tokenFor: options')
    const { timeoutSeconds, log } = this.#deps
    try {
      return await withDeadline(timeoutSeconds, (deadline) =>
        this.#exchange(admitted, target, parsed, deadline),
      )
    } catch (error) {
      throw reportFailure(asRefusal(error), log)
    }
  }

  async #exchange(
    admitted: Caller,
    audience: string,
    { scopes, roles }: { scopes: readonly string[]; roles: readonly string[] },
    deadline: Deadline,
  ): Promise<string> {
    const { token } = admitted
    if (token.isBound) throw boundTokenRefusal()
    // A handler can run for long, so each call checks the caller again.
    const caller = await this.#currentCaller(token, deadline)
    const subjectToken = caller.token
    // A route's own introspection may know of a change that caused no event, and the watch may
    // know of a change since then.
    const isIntrospected = admitted.isFreshlyIntrospected
    const { principal } = isIntrospected ? admitted : caller
    const watched = subjectToken.realm.options.watch ? caller.principal : principal
    const { client } = subjectToken.realm
    if (!client) throw introspectionMissing()
    // Keycloak drops the organizations unless they are requested, and grants any that the user
    // belongs to, whatever the caller's token has. So exactly the caller's are requested.
    const organizations = Object.keys(principal.organizations).filter((alias) =>
      Object.hasOwn(watched.organizations, alias),
    )
    const unusableAlias = organizations.find((alias) => /^\*$|\s/.test(alias))
    if (unusableAlias !== undefined) throw unusableAliasRefusal(unusableAlias)
    const scope = toScopeParameter([
      ...scopes,
      ...organizations.map((alias) => `organization:${alias}`),
    ])
    const key = JSON.stringify([
      audience,
      scope,
      isIntrospected && [principal.roles, principal.clientRoles, principal.groups],
    ])

    const assertShowsActor = async ({ text }: IssuedToken): Promise<void> => {
      if (actorIn(unverifiedClaimsOf(text))) return
      if (await this.#deps.introspector.actorOf(subjectToken, deadline)) {
        throw hiddenActorRefusal(client)
      }
    }

    // A cached token is checked too, since another call may have allowed more roles.
    const unlessItGainsRoles = ({ text }: IssuedToken): string => {
      const gained = gainedRoles(text, principal, subjectToken, this.#deps.log).filter(
        (role) => !roles.includes(role),
      )
      if (gained.length > 0) throw gainedRolesRefusal(gained, client)
      return text
    }

    const cached = wasInactive(subjectToken) ? undefined : this.#cache.get(subjectToken, key)?.value
    if (cached && isBefore(cached.usableUntilMs, cached)) {
      await assertShowsActor(cached)
      return unlessItGainsRoles(cached)
    }
    const { subject } = principal
    const load = exchangeAtKeycloak.bind(undefined, {
      subjectToken,
      subject,
      client,
      audience,
      scope,
      organizations,
    })
    const result = await this.#cache.fetch(
      subjectToken,
      { key, kind: 'token exchange', user: subject, load },
      deadline.signal,
    )
    await assertShowsActor(result.value)
    // The caller's token may have expired, or been revoked, during the call.
    await this.#currentCaller(token, deadline)
    return unlessItGainsRoles(result.value)
  }

  async #currentCaller(token: VerifiedToken, deadline: Deadline): Promise<Caller> {
    const caller = await this.#deps.authenticate(token.text, deadline)
    // The clock tolerance does not apply, because the new token lives on after the caller's.
    if (Date.now() < token.expiresAt * 1000) return caller
    throw new Refusal('token_expired', {
      actual: `the caller's token expired at ${showTime(token.expiresAt)}`,
    })
  }
}

async function exchangeAtKeycloak(exchange: Exchange, send: Send): Promise<Loaded<IssuedToken>> {
  const { subjectToken, subject, client, audience, scope } = exchange
  const { realm } = subjectToken
  const form = {
    grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
    subject_token: subjectToken.text,
    subject_token_type: 'urn:ietf:params:oauth:token-type:access_token',
    audience,
  }
  let token: IssuedToken
  try {
    token = toIssuedToken(
      await send((signal) => requestToken(endpointOf(realm, signal), scope, form)),
    )
  } catch (error) {
    const refusal = exchangeFailure(error, exchange)
    noteIfInactive(subjectToken, refusal)
    throw refusal
  }
  const claims = unverifiedClaimsOf(token.text)
  throwIfRefused(
    refuseIfLightweight(claims, client.label.clientId) ?? checkOrganizations(claims, exchange),
  )
  return {
    value: token,
    subject,
    eventTargets: [],
    // Under `watch`, an event about the caller invalidates the token, as it does the caller's own
    // claims. Without it, both are trusted until they expire.
    lastsUntilEvent: true,
    ttlMs: realm.options.watch ? undefined : Infinity,
    bytes: token.text.length,
  }
}

/** A default client scope or a mapper can add organizations that were not requested. */
function checkOrganizations(
  claims: Json,
  { organizations, client }: Exchange,
): Refusal | undefined {
  const gained = Object.keys(organizationsIn(claims.organization)).filter(
    (alias) => !organizations.includes(alias),
  )
  if (gained.length === 0) return undefined
  return new Refusal('issuer_unavailable', {
    expected: `a token with no organizations but ${show(organizations)}`,
    actual: `the new token has the organizations ${show(gained)} that the caller's lacks`,
    hint: `Under Clients > ${show(client.label.clientId)} > Client scopes, make "organization" Optional instead of Default.`,
  })
}

/**
 * Returns the realm roles that the new token has and the caller lacks, also inside an organization.
 * Keycloak gives the new token each role of the user that is in the scope of the API's client.
 */
function gainedRoles(
  newToken: string,
  caller: Principal,
  { realm }: VerifiedToken,
  log: Log,
): string[] {
  const claims = unverifiedClaimsOf(newToken)
  const own = [...rolesIn(caller.claims.realm_access), ...caller.roles]
  const gained = [
    ...[...rolesIn(claims.realm_access), ...realmRolesIn(claims, realm.options, log)].filter(
      (role) => !own.includes(role),
    ),
    ...Object.entries(organizationsIn(claims.organization)).flatMap(([alias, roles]) =>
      roles.filter((role) => !caller.organizations[alias]?.includes(role)),
    ),
  ]
  return [...new Set(gained)].filter((role) => !KEYCLOAKS_OWN_ROLE.test(role))
}

const gainedRolesRefusal = (gained: readonly string[], { label }: KeycloakClient): Refusal =>
  new Refusal('access_denied', {
    expected: "a new token with no realm role that the caller's lacks",
    actual: `the new token has the roles ${show(gained)}`,
    hint: `If the other API needs them, call tokenFor(audience, { roles: ${show(gained)} }). Otherwise turn off "Full scope allowed" under Clients > ${show(label.clientId)} > Client scopes > its dedicated scope > Scope, and assign only the roles that it needs.`,
  })

function exchangeFailure(error: unknown, { client, audience, subjectToken }: Exchange): Refusal {
  if (
    error instanceof StatusError &&
    error.status === 400 &&
    /"Invalid token"$/.test(error.message)
  ) {
    return new Refusal('token_inactive', {
      expected: 'a token that Keycloak will exchange',
      actual: messageOf(error),
      hint: 'The session has ended, or the user is disabled. If every token is refused, give Keycloak a fixed hostname (KC_HOSTNAME).',
    })
  }
  if (
    error instanceof StatusError &&
    error.oauthError === 'invalid_request' &&
    subjectToken.claims.act !== undefined
  ) {
    return new Refusal('access_denied', {
      expected: "the user's own token",
      actual: `an impersonated token, for which ${messageOf(error)}`,
      hint: 'From 26.8 on, Keycloak exchanges no such token. Give the route impersonated: false, or call the other API with serviceToken().',
    })
  }
  const { clientId } = client.label
  const menuPath = `Clients > ${show(clientId)}`
  return tokenRequestFailure(error, clientId, [
    [
      /exchange is not enabled|unsupported_grant_type/i,
      `Switch on "Standard Token Exchange" under ${menuPath} > Settings. It needs Keycloak 26.2.`,
    ],
    [
      /audience not available/i,
      `Add an Audience mapper for ${show(audience)} under ${menuPath} > Client scopes > its dedicated scope.`,
    ],
    [
      /audience not found/i,
      `Check the audience argument. The realm has no client ${show(audience)}.`,
    ],
    [
      /not within the token audience/i,
      `Add an Audience mapper for ${show(clientId)} to the client that the caller signed in through.`,
    ],
    [/client disabled/i, `Enable the client ${show(audience)}.`],
    [/consent/i, `Switch off "Consent required" under ${menuPath} > Settings.`],
  ])
}

const hiddenActorRefusal = ({ label }: KeycloakClient): Refusal =>
  new Refusal('access_denied', {
    expected: 'a new token that shows who is impersonating the user',
    actual: "a new token that looks like the user's own",
    hint: `Under Clients > ${show(label.clientId)} > Client scopes > its dedicated scope, add the predefined mappers "Impersonator User ID" and "Impersonator Username".`,
  })

const boundTokenRefusal = (): Refusal =>
  new Refusal('access_denied', {
    actual: "the caller's token is bound to a DPoP key or a certificate",
    hint: 'The new token would work without that proof. Call the other API with serviceToken() instead.',
  })

const unusableAliasRefusal = (alias: string): Refusal =>
  new Refusal('issuer_unavailable', {
    actual: `the caller's organization ${show(alias)} cannot be requested as a scope`,
    hint: 'Check that only Keycloak\'s Organization Membership mapper writes the claim "organization".',
  })
