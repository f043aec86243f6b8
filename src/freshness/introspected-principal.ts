// From an introspection response to a principal. The response mostly repeats the token, so only the difference is cached.
import { isDeepStrictEqual } from 'node:util'
import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { Log } from '../lib/log.js'
import { show } from '../lib/show.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import { checkInputFor, firstFailure, IDENTITY_CHECKS } from '../token/claim-checks.js'
import { principalFrom } from '../token/principal-from-claims.js'
import type { TokenSettings } from '../token/settings.js'
import type { VerifiedToken } from '../token/verified-token.js'

/** Facts of the sign-in, which cannot have changed. Roles and all else come from the answer alone, so a removed one stays removed. */
const KEPT_CLAIMS = ['iss', 'exp', 'iat', 'sid', 'acr', 'auth_time', 'cnf']

/** Keycloak names the grant in a token's id. */
const EXCHANGED = /^[a-z]{4}te:/

type Difference = [changed: Json, removed: string[]]

export function differenceOf(response: Json, claims: Json): string {
  const changed = Object.entries(response).filter(
    ([name, value]) => !isDeepStrictEqual(value, claims[name]),
  )
  const removed = Object.keys(claims).filter((name) => !Object.hasOwn(response, name))
  return JSON.stringify([Object.fromEntries(changed), removed] satisfies Difference)
}

function responseFrom(difference: string, claims: Json): Json {
  const [changed, removed] = JSON.parse(difference) as Difference
  return {
    ...Object.fromEntries(Object.entries(claims).filter(([name]) => !removed.includes(name))),
    ...changed,
  }
}

/**
 * A token exchange can leave out the roles of other clients, and introspection puts them back. A refreshed token does not
 * show that it was exchanged, so under `watch`, where any event may cause an introspection, no token gains another client's roles.
 */
function narrowedRoles(
  { resource_access: answered }: Json,
  { claims, realm: { options }, principal }: VerifiedToken,
): Json {
  if (!isObject(answered) || !((options.watch && principal) || EXCHANGED.test(String(claims.jti))))
    return {}
  const clients = [
    claims.azp,
    ...toList(claims.aud),
    ...toList(options.audience),
    ...Object.keys(principal?.clientRoles ?? {}),
  ]
  return {
    resource_access: Object.fromEntries(
      Object.entries(answered).filter(([client]) => clients.includes(client)),
    ),
  }
}

export function introspectedPrincipal(
  difference: string,
  token: VerifiedToken,
  settings: TokenSettings,
  log: Log,
): Principal | Refusal {
  const { claims: carried, realm, expiresAt } = token
  const answer = responseFrom(difference, carried)
  for (const name of ['sub', 'iss', 'azp']) {
    if (carried[name] === undefined || answer[name] === undefined || carried[name] === answer[name])
      continue
    return new Refusal('token_inactive', {
      expected: `an answer about ${name} ${show(carried[name])}`,
      actual: show(answer[name]),
    })
  }
  if (answer.cnf !== undefined && !token.isBound)
    return new Refusal('proof_required', {
      expected: 'a bearer token',
      actual: 'one that Keycloak says is bound',
    })
  const claims = {
    ...answer,
    ...narrowedRoles(answer, token),
    ...Object.fromEntries(
      KEPT_CLAIMS.filter((name) => carried[name] !== undefined).map((name) => [
        name,
        carried[name],
      ]),
    ),
  }
  const input = {
    ...checkInputFor({ header: {}, claims }, realm.options, settings),
    mayBeLightweight: false,
  }
  return (
    firstFailure(IDENTITY_CHECKS, input) ?? principalFrom(claims, realm.options, expiresAt, log)
  )
}
