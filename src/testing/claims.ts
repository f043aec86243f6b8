import { createHash, randomUUID } from 'node:crypto'
import type { Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { Role } from '../principal.js'
import type { Client } from '../realm-file/clients.js'
import { hasSession, lifespanOf, mappedClaims } from '../realm-file/issuance.js'
import { unmodelledMappersOf } from '../realm-file/limits.js'
import type { RealmModel, User } from '../realm-file/model.js'
import { expand, idOf, roleClaims } from '../realm-file/roles.js'
import { warnOnce } from './warnings.js'

export interface TokenOptions {
  /** With a realm file, a user of it brings their roles and groups. Default: `test-user`. */
  username?: string
  /** In place of the user's own roles. With a realm file, composites are expanded. */
  roles?: readonly Role[]
  /** Laid over all the others; `undefined` removes one. `azp` picks the client of the realm file, and `scope: 'organization:*'` asks for organizations. */
  claims?: Readonly<Record<string, unknown>>
}

export interface IssuerSetup {
  readonly url: string
  readonly realm: RealmModel | undefined
  readonly audience: string | readonly string[] | undefined
}

const DEFAULT_LIFESPAN_SECONDS = 300
const DEFAULT_USERNAME = 'test-user'

export function claimsFor(
  { url, realm, audience }: IssuerSetup,
  options: TokenOptions,
  requestedScopes: readonly string[] = organizationScopesIn(options.claims?.scope),
): Json {
  const username = options.username ?? DEFAULT_USERNAME
  const user = realm?.users.find((each) => each.username === username.toLowerCase())
  if (realm && !user && options.username !== undefined && options.roles === undefined) {
    throw new TypeError(
      `The realm ${show(realm.name)} has no user ${show(username)}. To make one up, give roles too.`,
    )
  }
  const subject = user?.json.id ?? stableId(username.toLowerCase())
  const client = realm && clientFor(realm, user, options.claims?.azp, audience)
  const holder = user ?? { username, roles: [], groups: [] }
  const iat = Math.floor(Date.now() / 1000)
  return {
    exp: iat + (realm && client ? lifespanOf(realm, client) : DEFAULT_LIFESPAN_SECONDS),
    iat,
    jti: randomUUID(),
    iss: url,
    ...((!client || hasSession(client, holder)) && { sid: randomUUID() }),
    ...(realm && client
      ? mappedClaims(realm, { client, holder, subject, requestedScopes })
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
    ...(options.roles && inPlaceOfOwnRoles(realm, options.roles)),
    ...options.claims,
  }
}

/** The same user has the same `sub` in every run. */
function stableId(username: string): string {
  return createHash('sha256')
    .update(username)
    .digest('hex')
    .replace(/^(.{8})(.{4})(.{4})(.{4})(.{12}).*/, '$1-$2-$3-$4-$5')
}

/** The named client; else the one that a test would most likely get its tokens from. */
function clientFor(
  realm: RealmModel,
  user: User | undefined,
  azp: unknown,
  audience: IssuerSetup['audience'],
): Client {
  const named = realm.clients.find(({ id }) => id === (azp ?? user?.serviceOf))
  const reachesAudience = (client: Client): boolean =>
    toList(mappedClaims(realm, { client, holder: user ?? realm.newUser, subject: '' }).aud).some(
      (each) => toList(audience).includes(each as string),
    )
  const rank = (client: Client): number =>
    Number(reachesAudience(client)) * 2 + Number(client.flows.password)
  const client =
    named ??
    realm.clients
      .filter((each) => each.signsUsersIn)
      .sort((one, other) => rank(other) - rank(one))[0]
  if (!client)
    throw new TypeError(`The realm ${show(realm.name)} has no client that signs users in.`)
  if (azp !== undefined && !named)
    warnOnce(
      realm,
      'REALMGATE_CLIENT_UNKNOWN',
      `The realm ${show(realm.name)} has no client ${show(azp)} that gets tokens, so the other claims are those of ${show(client.id)}`,
    )
  for (const message of unmodelledMappersOf(client))
    warnOnce(realm, 'REALMGATE_BEYOND_MODEL', message)
  return client
}

function inPlaceOfOwnRoles(realm: RealmModel | undefined, given: readonly Role[]): Json {
  const roles = expand(realm?.roles ?? new Map<string, string[]>(), given.map(idOf))
  return { realm_access: undefined, resource_access: undefined, ...roleClaims(roles) }
}

/** Any other scope in `claims` is only laid over the rest. */
const organizationScopesIn = (scope: unknown): string[] =>
  typeof scope === 'string'
    ? scope.split(' ').filter((word) => /^organization(:|$)/.test(word))
    : []
