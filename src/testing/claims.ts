import { createHash, randomUUID } from 'node:crypto'
import type { Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { Role } from '../principal.js'
import type { Client } from '../realm-file/clients.js'
import { hasSession, lifespanOf, mappedClaims } from '../realm-file/token-simulation.js'
import { unmodelledMappersOf } from '../realm-file/model-limits.js'
import type { RealmModel, User } from '../realm-file/model.js'
import { expandComposites, roleIdOf, roleClaims } from '../realm-file/roles.js'
import { warnOnce } from './warnings.js'

export interface TokenOptions {
  /**
   * If the realm file has this user, the token gets the user's roles and groups. Default:
   * `test-user`.
   */
  username?: string
  /** Replaces the user's own roles. With a realm file, composite roles are expanded. */
  roles?: readonly Role[]
  /**
   * Overrides the generated claims. A value of `undefined` removes a claim. `azp` selects the
   * client from the realm file, and `scope: 'organization:*'` requests the user's organizations.
   */
  claims?: Readonly<Record<string, unknown>>
}

export interface IssuerSetup {
  readonly url: string
  /** The parsed realm file, or `undefined` if the issuer has none. */
  readonly realm: RealmModel | undefined
  readonly audience: string | readonly string[] | undefined
}

const DEFAULT_LIFESPAN_SECONDS = 300
const DEFAULT_USERNAME = 'test-user'

/**
 * Builds an access token's claims. With a realm file they are what Keycloak would issue, and
 * without one they are fixed defaults.
 */
export function buildClaims(
  { url, realm, audience }: IssuerSetup,
  options: TokenOptions,
  requestedScopes: readonly string[] = organizationScopesIn(options.claims?.scope),
): Json {
  const username = options.username ?? DEFAULT_USERNAME
  const user = realm?.users.find((candidate) => candidate.username === username.toLowerCase())
  if (realm && !user && options.username !== undefined && options.roles === undefined) {
    throw new TypeError(
      `The realm ${show(realm.name)} has no user ${show(username)}. To get a token for a user who is not in the realm file, also pass the roles option.`,
    )
  }
  const subject = user?.json.id ?? stableSubjectFor(username.toLowerCase())
  const client = realm && selectClient(realm, user, options.claims?.azp, audience)
  const tokenUser = user ?? { username, roles: [], groups: [] }
  const iat = Math.floor(Date.now() / 1000)
  return {
    exp: iat + (realm && client ? lifespanOf(realm, client) : DEFAULT_LIFESPAN_SECONDS),
    iat,
    jti: randomUUID(),
    iss: url,
    ...((!client || hasSession(client, tokenUser)) && { sid: randomUUID() }),
    ...(realm && client
      ? mappedClaims(realm, { client, tokenUser, subject, requestedScopes })
      : {
          typ: 'Bearer',
          acr: '1',
          sub: subject,
          aud: 'demo-api',
          azp: 'demo-cli',
          scope: 'profile email',
          preferred_username: username,
        }),
    ...(audience !== undefined && { aud: audience }),
    ...(options.roles && roleOverrideClaims(realm, options.roles)),
    ...options.claims,
  }
}

/** Derives a UUID-shaped id from the username, so that a user has the same `sub` in every run. */
function stableSubjectFor(username: string): string {
  return createHash('sha256')
    .update(username)
    .digest('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5')
}

/**
 * Returns the client that `azp` names. Without `azp`, a service account user gets its own client.
 * Otherwise, returns the client that a test would most likely get its tokens from.
 */
function selectClient(
  realm: RealmModel,
  user: User | undefined,
  azp: unknown,
  audience: IssuerSetup['audience'],
): Client {
  const namedClient = realm.clients.find(({ id }) => id === (azp ?? user?.serviceAccountOf))
  // Only `aud` is read here, so the subject does not matter. Without a user from the realm file,
  // `newUserDefaults` supplies the realm's default roles.
  const hasAudience = (client: Client): boolean =>
    toList(
      mappedClaims(realm, { client, tokenUser: user ?? realm.newUserDefaults, subject: '' }).aud,
    ).some((aud) => toList(audience).includes(aud as string))
  // Prefer a client whose tokens have the audience, and then one that allows the password grant.
  const rank = (client: Client): number =>
    Number(hasAudience(client)) * 2 + Number(client.flows.password)
  const client =
    namedClient ??
    realm.clients.filter((candidate) => candidate.signsUsersIn).sort((a, b) => rank(b) - rank(a))[0]
  if (!client) {
    throw new TypeError(`The realm ${show(realm.name)} has no client that signs users in.`)
  }
  if (azp !== undefined && !namedClient) {
    warnOnce(
      realm,
      'REALMGATE_CLIENT_UNKNOWN',
      `The realm ${show(realm.name)} has no client ${show(azp)} that can get tokens, so the remaining claims come from the client ${show(client.id)}`,
    )
  }
  for (const message of unmodelledMappersOf(client)) {
    warnOnce(realm, 'REALMGATE_BEYOND_MODEL', message)
  }
  return client
}

function roleOverrideClaims(realm: RealmModel | undefined, requestedRoles: readonly Role[]): Json {
  const roles = expandComposites(
    realm?.roles ?? new Map<string, string[]>(),
    requestedRoles.map(roleIdOf),
  )
  // `undefined` removes the roles that the realm file gave the user.
  return { realm_access: undefined, resource_access: undefined, ...roleClaims(roles) }
}

/**
 * Returns the organization scopes. Only these scopes in `claims.scope` affect the generated claims.
 * Other scopes are just copied into the token.
 */
const organizationScopesIn = (scope: unknown): string[] =>
  typeof scope === 'string'
    ? scope.split(' ').filter((name) => /^organization(:|$)/.test(name))
    : []
