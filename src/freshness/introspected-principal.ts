// Builds a principal from an introspection response. The response mostly repeats the token's
// claims, so only the difference between the two is cached.
import { isDeepStrictEqual } from 'node:util'
import { frozenCopy, isNonEmptyString, isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import { show } from '../lib/show.js'
import type { Actor, Principal } from '../principal.js'
import { Refusal, throwIfRefused } from '../refusal.js'
import { checkInputFor, firstFailure, IDENTITY_CHECKS } from '../token/claim-checks.js'
import { actorIn, principalFrom, toActor } from '../token/principal-from-claims.js'
import type { TokenSettings } from '../token/settings.js'
import type { VerifiedToken } from '../token/verified-token.js'

/**
 * These claims describe the sign-in and cannot change, so the token's values win. Roles and all
 * other claims come only from the introspection response, so a removed role stays removed.
 */
const CLAIMS_FROM_TOKEN = ['iss', 'exp', 'iat', 'sid', 'acr', 'auth_time', 'cnf']

/** Keycloak encodes the grant type in the prefix of `jti`, where `te` means token exchange. */
const EXCHANGED_TOKEN_ID = /^[a-z]{4}te:/

type ClaimsDiff = [changed: Json, removed: string[]]

/** Returns, as JSON, the claims that the response adds, changes or omits compared to the token. */
export function encodeDiff(response: Json, claims: Json): string {
  // The comparison includes prototypes, so the response needs those of the token's claims.
  const changed = Object.entries(frozenCopy(response) ?? response).filter(
    ([name, value]) => !isDeepStrictEqual(value, claims[name]),
  )
  const removed = Object.keys(claims).filter((name) => !Object.hasOwn(response, name))
  return JSON.stringify([Object.fromEntries(changed), removed] satisfies ClaimsDiff)
}

/** Rebuilds the introspection response from the token's claims and the result of `encodeDiff`. */
function applyDiff(diff: string, claims: Json): Json {
  const [changed, removed] = JSON.parse(diff) as ClaimsDiff
  return {
    ...Object.fromEntries(Object.entries(claims).filter(([name]) => !removed.includes(name))),
    ...changed,
  }
}

/**
 * Returns `resource_access` limited to the clients that the token names, or `{}` if no limit
 * applies. A token exchange can leave out other clients' roles, and introspection would add them
 * back.
 *
 * A refreshed token does not show that it came from an exchange. The `watch` option polls
 * Keycloak's events, and any event can cause an introspection. So in a realm with that option, the
 * limit applies to every token except a lightweight one. A lightweight token has no `principal` of
 * its own, because its claims must come from introspection.
 */
function restrictClientRoles(
  { resource_access: resourceAccess }: Json,
  { claims, realm: { options }, principal }: VerifiedToken,
): Json {
  if (!isObject(resourceAccess)) return {}
  const isFullTokenUnderWatch = Boolean(options.watch) && principal !== undefined
  if (
    !isFullTokenUnderWatch &&
    !(isNonEmptyString(claims.jti) && EXCHANGED_TOKEN_ID.test(claims.jti))
  ) {
    return {}
  }
  const allowedClients = [
    claims.azp,
    ...toList(claims.aud),
    ...toList(options.audience),
    ...Object.keys(principal?.clientRoles ?? {}),
  ]
  return {
    resource_access: Object.fromEntries(
      Object.entries(resourceAccess).filter(([client]) => allowedClients.includes(client)),
    ),
  }
}

/**
 * Builds the principal from the introspection response that `diff` encodes. It is refused if
 * the response contradicts the token, or if its claims fail the identity checks (subject, audience
 * and client).
 */
export function buildIntrospectedPrincipal(
  diff: string,
  token: VerifiedToken,
  settings: TokenSettings,
  log: Log,
): Principal {
  const { claims: tokenClaims, realm, expiresAt } = token
  const response = applyDiff(diff, tokenClaims)
  for (const name of ['sub', 'iss', 'azp']) {
    if (
      tokenClaims[name] === undefined ||
      response[name] === undefined ||
      tokenClaims[name] === response[name]
    ) {
      continue
    }
    throw new Refusal('token_inactive', {
      expected: `an introspection result for ${name} ${show(tokenClaims[name])}`,
      actual: show(response[name]),
    })
  }
  if (response.cnf !== undefined && !token.isBound) {
    throw new Refusal('proof_required', {
      expected: 'a bearer token',
      actual: 'a token that Keycloak reports as sender-constrained (cnf)',
    })
  }
  const claims = {
    ...response,
    ...restrictClientRoles(response, token),
    ...Object.fromEntries(
      CLAIMS_FROM_TOKEN.filter((name) => tokenClaims[name] !== undefined).map((name) => [
        name,
        tokenClaims[name],
      ]),
    ),
  }
  // The response has no JWT header, and none of the identity checks needs one.
  const input = {
    ...checkInputFor({ header: {}, claims }, realm.options, settings),
    mayBeLightweight: false,
  }
  throwIfRefused(firstFailure(IDENTITY_CHECKS, input))
  return principalFrom(
    claims,
    realm.options,
    expiresAt,
    log,
    actorIn(tokenClaims) ?? actorInResponse(response),
  )
}

/** Before 26.8, Keycloak adds `act` only to this response, and with the username as its `sub`. */
function actorInResponse(response: Json): Actor | undefined {
  const { act, impersonator } = response
  const hasOnlyUsername =
    isObject(act) && act.preferred_username === undefined && !isObject(impersonator)
  return hasOnlyUsername ? toActor(undefined, act.sub) : actorIn(response)
}
