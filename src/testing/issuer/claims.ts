// Builds the claims of the test issuer's access tokens, when they are issued and when they are
// introspected. With a realm file they are what Keycloak would give, and without one they are fixed.
import { randomUUID } from 'node:crypto'
import { isObject, pick, type Json } from '../../lib/json.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { organizationClaim, selectMemberships } from '../../realm/model/organizations.js'
import { roleClaims, type RoleId } from '../../realm/model/roles.js'
import {
  hasSession,
  lifespanOf,
  mappedClaims,
  type Issuance,
} from '../../realm/model/token-simulation.js'
import { tokenUserOf, type Account, type Session } from './directory.js'

export interface IssuerSetup {
  readonly url: string
  /** The parsed realm file, or `undefined` if the issuer has none. */
  readonly realm: RealmModel | undefined
  readonly audience: string | readonly string[] | undefined
}

/** What a token was issued for. Refreshed tokens share their grant. */
export interface Grant {
  readonly session: Session
  /** The username as the test spelled it. Default: the account's. */
  readonly username?: string
  readonly clientId: string
  /** `undefined` without a realm file. */
  readonly client: Client | undefined
  /** The requested scopes. */
  readonly scopes: readonly string[]
  /** The name of the level that the user has stepped up to. */
  readonly acr?: string
  readonly impersonator?: Account
  /** The `roles` option of `token()`. It holds while the account's list of roles is `whileAssigned`. */
  readonly pinned?: { readonly roles: readonly RoleId[]; readonly whileAssigned: readonly RoleId[] }
  /** The `claims` option of `token()`. */
  readonly overrides?: Readonly<Json>
  /** For an exchanged token, the requested audiences. */
  readonly exchangedFor?: readonly string[]
  isRevoked?: boolean
}

const DEFAULT_LIFESPAN_SECONDS = 300
/** Introspection rebuilds a token's claims, except these. */
const KEPT_BY_INTROSPECTION = ['exp', 'iat', 'jti', 'iss', 'sid', 'auth_time', 'aud', 'scope']

export function accessTokenClaims(setup: IssuerSetup, grant: Grant): Json {
  const { url, realm } = setup
  const { session, client, exchangedFor, overrides } = grant
  const iat = Math.floor(Date.now() / 1000)
  return {
    exp: iat + (realm && client ? lifespanOf(realm, client) : DEFAULT_LIFESPAN_SECONDS),
    iat,
    // Keycloak's prefix tells the plugin that a token comes from an exchange.
    jti: (exchangedFor ? 'onrtte:' : '') + randomUUID(),
    iss: url,
    auth_time: session.authTime,
    ...((!client || hasSession(client, tokenUserOf(session.account))) && { sid: session.id }),
    ...currentClaims(setup, grant, false),
    ...overrides,
  }
}

/** Returns the claims of a token as Keycloak would rebuild them now. `issued` is its payload. */
export function introspectedClaims(setup: IssuerSetup, grant: Grant, issued: Json): Json {
  const kept = KEPT_BY_INTROSPECTION.filter((name) => issued[name] !== undefined)
  return {
    ...currentClaims(setup, grant, true),
    ...(grant.impersonator && { act: { sub: grant.impersonator.username } }),
    ...Object.fromEntries(kept.map((name) => [name, issued[name]])),
  }
}

/** Returns the claims that Keycloak would map for a user with these roles, with no option applied. */
export function modelledClaims(
  realm: RealmModel,
  client: Client,
  { session: { account }, scopes, username, acr, impersonator }: Grant,
  roles: readonly RoleId[],
  purpose: Pick<Issuance, 'introspected' | 'isForUserInfo'>,
): Json {
  const tokenUser = {
    ...tokenUserOf(account, roles),
    ...(!account.fileUser && username && { username }),
  }
  const subject = account.id
  return mappedClaims(realm, {
    client,
    tokenUser,
    subject,
    requestedScopes: scopes,
    acr,
    sessionNotes:
      impersonator &&
      new Map([
        ['IMPERSONATOR_ID', impersonator.id],
        ['IMPERSONATOR_USERNAME', impersonator.username],
      ]),
    ...purpose,
  })
}

/** OpenID Connect Core 1.0, section 5.3. */
export function userInfoClaims({ realm }: IssuerSetup, grant: Grant): Json {
  const claims =
    realm && grant.client
      ? modelledClaims(realm, grant.client, grant, rolesOf(grant), { isForUserInfo: true })
      : pick(claimsWithoutFile(grant), ['preferred_username'])
  return {
    ...claims,
    sub: grant.session.account.id,
    azp: undefined,
    typ: undefined,
    scope: undefined,
  }
}

export const rolesOf = ({ pinned, session: { account } }: Grant): readonly RoleId[] =>
  pinned?.whileAssigned === account.roles ? pinned.roles : account.roles

function currentClaims(
  { realm, audience }: IssuerSetup,
  grant: Grant,
  introspected: boolean,
): Json {
  const { client, exchangedFor } = grant
  const claims =
    realm && client
      ? modelledClaims(realm, client, grant, rolesOf(grant), { introspected })
      : claimsWithoutFile(grant)
  // Keycloak's introspection undoes the narrowing of an exchanged token.
  if (exchangedFor) return introspected ? claims : narrow(claims, exchangedFor)
  return audience === undefined ? claims : { ...claims, aud: audience }
}

function claimsWithoutFile(grant: Grant): Json {
  const { session, username = session.account.username, clientId, scopes, impersonator } = grant
  const aliases = scopes.flatMap((scope) => /^organization:(.+)/.exec(scope)?.[1] ?? [])
  const memberships =
    aliases.length > 0 || scopes.includes('organization')
      ? selectMemberships(session.account.memberships ?? [], aliases)
      : []
  return {
    typ: 'Bearer',
    acr: grant.acr ?? '1',
    sub: session.account.id,
    aud: 'demo-api',
    azp: clientId,
    scope: [...new Set([...scopes, 'profile', 'email'])].join(' '),
    preferred_username: username,
    impersonator: impersonator && { id: impersonator.id, username: impersonator.username },
    ...roleClaims(new Set(rolesOf(grant))),
    organization: organizationClaim(memberships, {}, { addGroupRoleMappings: 'true' }, new Map()),
  }
}

/** An exchange keeps only the requested audiences, and only their client roles. */
function narrow(claims: Json, audiences: readonly string[]): Json {
  if (audiences.length === 0) return claims
  const kept = Object.entries(
    isObject(claims.resource_access) ? claims.resource_access : {},
  ).filter(([clientId]) => audiences.includes(clientId))
  return {
    ...claims,
    aud: toAudienceClaim(audiences),
    resource_access: kept.length > 0 ? Object.fromEntries(kept) : undefined,
  }
}

const toAudienceClaim = (audiences: readonly unknown[]): unknown =>
  audiences.length > 1 ? audiences : audiences[0]
