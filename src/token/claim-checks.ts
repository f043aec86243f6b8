import { BUILT_IN_LOGIN_CLIENTS } from '../keycloak/built-in-clients.js'
import type { RealmOptions } from '../keycloak/options.js'
import { isNonEmptyString, isFiniteNumber, isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show, showTime } from '../lib/show.js'
import { Refusal, type RefusalCode } from '../refusal.js'
import { clientIdOf } from './principal-from-claims.js'
import type { TokenSettings } from './settings.js'

/** A token, with the options and the time that its claims are checked against. */
export interface CheckInput {
  readonly header: Json
  readonly claims: Json
  /** The options of the token's realm. */
  readonly realm: RealmOptions
  readonly nowSeconds: number
  readonly toleranceSeconds: number
  /** The `revocation.maxTokenSeconds` option. */
  readonly maxTokenSeconds: number
  /**
   * Whether `sub` and `aud` may be missing, as in Keycloak's lightweight access tokens, because
   * introspection will supply them.
   */
  readonly mayBeLightweight: boolean
}

export function checkInputFor(
  { header, claims }: { header: Json; claims: Json },
  realm: RealmOptions,
  settings: TokenSettings,
): CheckInput {
  return {
    header,
    claims,
    realm,
    nowSeconds: Date.now() / 1000,
    toleranceSeconds: settings.clockToleranceSeconds,
    maxTokenSeconds: settings.revocation.maxTokenSeconds,
    mayBeLightweight: realm.introspection !== undefined,
  }
}

/**
 * One check on a token's claims, with the functions that build its refusal. The plugin stops at the
 * first check that fails, and `realmgate explain` shows every check.
 */
export interface ClaimCheck {
  readonly name: string
  readonly passes: (input: CheckInput) => boolean
  readonly code: (input: CheckInput) => RefusalCode
  readonly expected: (input: CheckInput) => string
  readonly actual: (input: CheckInput) => string
  readonly hint: (input: CheckInput) => string
}

const ACCESS_TOKEN_TYPES = ['Bearer', 'bearer', 'DPoP']
const CLOCK_HINT =
  'The clocks of Keycloak and this server differ. Synchronise the clocks, or raise the clockToleranceSeconds option.'

/** Where the token's client is in Keycloak's admin console, for hints. */
export const clientMenuPath = (claims: Json): string =>
  `Clients > ${isNonEmptyString(claims.azp) ? show(claims.azp) : 'the client'}`

const typeCheck: ClaimCheck = {
  name: 'type',
  // Keycloak signs ID tokens, logout tokens and admin notifications with the same key as access
  // tokens, and only the `typ` claim distinguishes them. Other providers use the `typ` header
  // instead (RFC 9068, section 4).
  passes: ({ header, claims }) =>
    claims.typ === undefined
      ? isNonEmptyString(header.typ) && /^(application\/)?at\+jwt$/i.test(header.typ)
      : ACCESS_TOKEN_TYPES.includes(claims.typ as string) && header.typ !== 'logout+jwt',
  code: () => 'token_type_wrong',
  expected: () => 'typ "Bearer", or the header type "at+jwt"',
  actual: ({ header, claims }) => `typ ${show(claims.typ)}, header type ${show(header.typ)}`,
  hint: () =>
    'Send the access_token field of the token response, not the ID, refresh or logout token.',
}

export const expiryCheck: ClaimCheck = {
  name: 'expiry',
  passes: ({ claims, nowSeconds, toleranceSeconds }) =>
    isFiniteNumber(claims.exp) && nowSeconds < claims.exp + toleranceSeconds,
  code: ({ claims }) => (isFiniteNumber(claims.exp) ? 'token_expired' : 'claim_missing'),
  expected: ({ nowSeconds }) => `exp after ${showTime(nowSeconds)}`,
  actual: ({ claims }) => showTime(claims.exp),
  hint: () =>
    'Get a new token. The lifetime of tokens is set under Realm settings > Tokens > Access Token Lifespan.',
}

export const hasExpired = ({ exp }: Json, settings: TokenSettings): boolean =>
  isFiniteNumber(exp) && Date.now() / 1000 >= exp + settings.clockToleranceSeconds

function notInFutureCheck(name: string, claim: 'nbf' | 'iat'): ClaimCheck {
  return {
    name,
    passes: ({ claims: { [claim]: seconds }, nowSeconds, toleranceSeconds }) =>
      seconds === undefined ||
      (isFiniteNumber(seconds) && seconds <= nowSeconds + toleranceSeconds),
    code: ({ claims }) =>
      isFiniteNumber(claims[claim]) ? 'token_not_yet_valid' : 'token_malformed',
    expected: ({ nowSeconds }) => `no ${claim} after ${showTime(nowSeconds)}`,
    actual: ({ claims }) => showTime(claims[claim]),
    hint: ({ claims }) =>
      isFiniteNumber(claims[claim])
        ? CLOCK_HINT
        : `The ${claim} claim must be a number of seconds.`,
  }
}

const subjectCheck: ClaimCheck = {
  name: 'subject',
  passes: ({ claims, mayBeLightweight }) =>
    isNonEmptyString(claims.sub) || (mayBeLightweight && claims.sub === undefined),
  code: () => 'claim_missing',
  expected: () => 'a sub claim',
  actual: ({ claims }) => show(claims.sub),
  hint: ({ claims }) =>
    `If the client lacks the "basic" scope, add that scope (${clientMenuPath(claims)} > Client scopes). If the client issues lightweight access tokens (${clientMenuPath(claims)} > Advanced), set the introspection option.`,
}

const audienceCheck: ClaimCheck = {
  name: 'audience',
  passes: ({ claims: { aud }, realm: { audience }, mayBeLightweight }) =>
    audience === false ||
    (mayBeLightweight && aud === undefined) ||
    toList(audience).some(
      (allowed) => aud === allowed || (Array.isArray(aud) && aud.includes(allowed)),
    ),
  code: () => 'audience_wrong',
  expected: ({ realm }) =>
    realm.audience === false ? 'any' : `aud with ${toList(realm.audience).map(show).join(' or ')}`,
  actual: ({ claims }) => show(claims.aud),
  hint: ({ claims, realm }) =>
    `Add an audience mapper for ${show(toList(realm.audience)[0])}: ${clientMenuPath(claims)} > Client scopes > its dedicated scope > Add mapper > Audience.`,
}

/**
 * Whether this is a requesting party token (RPT). Any client of the realm can trade its token for
 * one whose audience is a client with Authorization on, so its `aud` proves nothing.
 */
const isRpt = ({ authorization }: Json): boolean =>
  isObject(authorization) && Array.isArray(authorization.permissions)

const clientCheck: ClaimCheck = {
  name: 'client',
  passes: ({ claims, realm }) =>
    realm.authorizedParties?.includes(clientIdOf(claims) as string) ??
    !(BUILT_IN_LOGIN_CLIENTS.includes(clientIdOf(claims) as string) || isRpt(claims)),
  code: () => 'client_not_allowed',
  expected: ({ claims, realm: { authorizedParties } }) => {
    if (authorizedParties) return `azp ${authorizedParties.map(show).join(' or ')}`
    return isRpt(claims)
      ? 'for a requesting party token, a client in authorizedParties'
      : "any but Keycloak's built-in clients"
  },
  actual: ({ claims }) => show(clientIdOf(claims)),
  hint: () =>
    'Get the token through a client that is meant to call this API, or list the client of this token in the authorizedParties option.',
}

/**
 * Limits a token's age when the `logoutClients` option enables revocation. Logouts are stored only
 * for `maxTokenSeconds`, so an older token may have been revoked by a logout that is no longer
 * stored.
 */
const ageCheck: ClaimCheck = {
  name: 'age',
  passes: ({ claims: { iat }, realm, nowSeconds, maxTokenSeconds, toleranceSeconds }) =>
    realm.logoutClients === undefined ||
    (isFiniteNumber(iat) && nowSeconds < iat + maxTokenSeconds + toleranceSeconds),
  code: ({ claims }) => (isFiniteNumber(claims.iat) ? 'token_expired' : 'claim_missing'),
  expected: ({ realm, nowSeconds, maxTokenSeconds }) =>
    realm.logoutClients ? `iat after ${showTime(nowSeconds - maxTokenSeconds)}` : 'any',
  actual: ({ claims }) => showTime(claims.iat),
  hint: () =>
    'With revocation on, a token lasts at most revocation.maxTokenSeconds. Raise that option, or lower Realm settings > Tokens > Access Token Lifespan.',
}

/** These checks also apply to the claims of an introspection response. */
export const IDENTITY_CHECKS: readonly ClaimCheck[] = [subjectCheck, audienceCheck, clientCheck]

export const CLAIM_CHECKS: readonly ClaimCheck[] = [
  typeCheck,
  expiryCheck,
  notInFutureCheck('not before', 'nbf'),
  notInFutureCheck('issued at', 'iat'),
  ageCheck,
  ...IDENTITY_CHECKS,
]

export function refusalFromCheck(check: ClaimCheck, input: CheckInput): Refusal {
  return new Refusal(check.code(input), {
    expected: check.expected(input),
    actual: check.actual(input),
    hint: check.hint(input),
  })
}

export function firstFailure(
  checks: readonly ClaimCheck[],
  input: CheckInput,
): Refusal | undefined {
  for (const check of checks) if (!check.passes(input)) return refusalFromCheck(check, input)
  return undefined
}

/**
 * When the token stops being accepted, in epoch seconds. The claims must have passed
 * `CLAIM_CHECKS`, which guarantee `exp`, and also `iat` if revocation is on.
 */
export function acceptedUntil(
  { exp, iat }: Json,
  { logoutClients }: RealmOptions,
  settings: TokenSettings,
): number {
  return Math.min(
    exp as number,
    logoutClients ? (iat as number) + settings.revocation.maxTokenSeconds : Infinity,
  )
}

/**
 * Whether this is one of Keycloak's lightweight access tokens, which lack `sub` or `aud`. They pass
 * `CLAIM_CHECKS` only with the `introspection` option.
 */
export const isLightweight = ({ sub, aud }: Json, { audience }: RealmOptions): boolean =>
  sub === undefined || (aud === undefined && audience !== false)
