// Chooses the realm file's client for a test's token, and the secret that a client has in tests.
import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import type { TokenUser } from '../realm/model/attributes.js'
import { BUILT_IN_CLIENTS } from '../realm/model/built-ins.js'
import type { Client } from '../realm/model/clients.js'
import type { RealmModel } from '../realm/model/model.js'
import { isStandIn } from '../realm/model/client-fields.js'
import type { ClientJson } from '../realm/model/representation.js'
import { mappedClaims } from '../realm/model/token-simulation.js'

/** A secret that the file lacks, masks with stars, or leaves to an unset variable is `<id>-secret`. */
export const secretOf = ({ clientId, secret = '' }: ClientJson): string =>
  secret === '' || isStandIn(secret) ? `${clientId}-secret` : secret

/** Unlike `signsUsersIn`, this is false for a client that can only exchange users' tokens. */
export const hasLogin = ({ flows, json: { attributes } }: Client): boolean =>
  flows.code ||
  flows.implicit ||
  flows.password ||
  attributes?.['oauth2.device.authorization.grant.enabled'] === 'true' ||
  attributes?.['oidc.ciba.grant.enabled'] === 'true'

/** Returns the audiences of a user's token, without Keycloak's built-in clients. */
export const audiencesOf = (realm: RealmModel, client: Client, tokenUser: TokenUser): string[] =>
  // Only `aud` is read, so the subject does not matter.
  toList(mappedClaims(realm, { client, tokenUser, subject: '' }).aud as string[]).filter(
    (audience) => !BUILT_IN_CLIENTS.includes(audience),
  )

/**
 * Returns the client that a test would most likely get the user's tokens from. A service account
 * gets its own client. `audience` is what the API expects, if that is known. An `acr` or an
 * `impersonator` needs the code flow.
 */
export function defaultClientFor(
  realm: RealmModel,
  user: TokenUser,
  {
    audience,
    acr,
    impersonator,
  }: { audience?: string | readonly string[]; acr?: string; impersonator?: string } = {},
): Client {
  const rank = (client: Client): number => {
    const audiences = audiencesOf(realm, client, user)
    // The most important preference comes first.
    return [
      !BUILT_IN_CLIENTS.includes(client.id),
      hasLogin(client),
      toList(audience).some((wanted) => audiences.includes(wanted)),
      audience === undefined && audiences.length > 0,
      (acr ?? impersonator) === undefined ? client.flows.password : client.flows.code,
    ].reduce((sum, isMet) => sum * 2 + Number(isMet), 0)
  }
  const client =
    realm.clients.find(({ id }) => id === user.serviceAccountOf) ??
    realm.clients
      .filter(({ signsUsersIn }) => signsUsersIn)
      .map((candidate) => ({ candidate, rank: rank(candidate) }))
      .sort((a, b) => b.rank - a.rank)[0]?.candidate
  if (client) return client
  throw new TypeError(`The realm ${show(realm.name)} has no client that signs users in.`)
}

/**
 * Checks the `client` option of `token()`. Returns the client and the username, which is that of
 * the service account if no user is named and the client has no login.
 */
export function resolveClientOption(
  realm: RealmModel,
  clientId: string,
  username: string | undefined,
): { client: Client; username: string | undefined } {
  const client = realm.clients.find(({ id }) => id === clientId)
  if (!client) {
    throw new TypeError(
      `The realm ${show(realm.name)} has no client ${show(clientId)} that can get tokens. It has ${show(realm.clients.map(({ id }) => id))}.`,
    )
  }
  const ownAccount = realm.users.find(({ serviceAccountOf }) => serviceAccountOf === clientId)
  const named = realm.users.find((user) => user.username === username?.toLowerCase())
  if (named?.serviceAccountOf === undefined ? hasLogin(client) : named === ownAccount) {
    return { client, username }
  }
  if (username === undefined && ownAccount) return { client, username: ownAccount.username }
  throw new TypeError(
    `${username === undefined ? 'Nobody can' : `The user ${show(username)} cannot`} get a token through the client ${show(clientId)}.`,
  )
}

/** Returns the public keys of a "Signed JWT" client, if the realm file itself has them. */
export function inlineKeysOf({
  clientAuthenticatorType,
  attributes,
}: ClientJson): Json[] | undefined {
  if (clientAuthenticatorType !== 'client-jwt' || attributes?.['use.jwks.string'] !== 'true') {
    return undefined
  }
  try {
    return (JSON.parse(attributes['jwks.string'] ?? '') as { keys: unknown[] }).keys.filter(
      isObject,
    )
  } catch {
    return undefined
  }
}
