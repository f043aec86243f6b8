// Checks the options of `token()` against the realm file, so that both kits refuse the same mistakes.
import { show } from '../lib/show.js'
import type { Client } from '../realm/model/clients.js'
import { acrValuesOf, stepUpLevelsOf } from '../realm/model/levels.js'
import type { RealmModel } from '../realm/model/model.js'
import { hasOrganizationMapper } from '../realm/model/token-simulation.js'
import { assertRolesExist, type RealmTokenOptions } from './test-realm.js'

/** The path of the organization group through which a test's user has a role. */
export const groupPathFor = (role: string): string => `/test ${encodeURIComponent(role)}`

/** Returns the scopes that the client lacks. `aliases` are the organizations that exist. */
export function unknownScopesOf(
  client: Client,
  scopes: readonly string[],
  aliases: readonly string[],
): string[] {
  const assigned = [...client.defaultScopes, ...client.optionalScopes]
  const known = new Set([
    'openid',
    ...assigned.map(({ name }) => name),
    ...assigned
      .filter(hasOrganizationMapper)
      .flatMap(({ name }) => ['*', ...aliases].map((alias) => `${name}:${alias}`)),
  ])
  return scopes.filter((scope) => !known.has(scope))
}

/** Returns the `acr` values that a client's tokens can have after a sign-in, from the lowest level up. */
export const reachableAcrValuesOf = ({ json }: RealmModel, client: Client): string[] =>
  [1, ...stepUpLevelsOf(json)].flatMap((level) => acrValuesOf(json, client.json, level))

/**
 * Throws if the realm cannot give such a token. Returns the scopes to request. `createdAliases` are the
 * organizations that earlier tokens have added.
 */
export function scopesToRequest(
  realm: RealmModel,
  client: Client,
  { scopes = [], organizations = {}, acr, impersonator }: RealmTokenOptions,
  {
    isServiceAccount,
    createdAliases,
  }: { isServiceAccount: boolean; createdAliases: Iterable<string> },
): string[] {
  const [name, aliases] = [show(client.id), Object.keys(organizations)]
  const organizationScope = [...client.defaultScopes, ...client.optionalScopes].find(
    hasOrganizationMapper,
  )
  assertRolesExist(realm, Object.values(organizations).flat())
  if (aliases.length > 0 && realm.json.organizationsEnabled !== true) {
    throw new TypeError(
      `The realm ${show(realm.name)} has organizations switched off. Set "organizationsEnabled": true in its file.`,
    )
  }
  if (aliases.length > 0 && !organizationScope) {
    throw new TypeError(
      `The client ${name} lacks the client scope "organization", so its tokens show no organizations.`,
    )
  }
  const disabled = realm.json.organizations?.find(
    (each) => each.enabled === false && aliases.includes(each.alias || each.name),
  )
  if (disabled) {
    throw new TypeError(`The organization ${show(disabled.name)} is disabled in the realm file.`)
  }
  const [unknown] = unknownScopesOf(client, scopes, [
    ...realm.organizations.map(({ alias }) => alias),
    ...createdAliases,
    ...aliases,
  ])
  if (unknown !== undefined) {
    throw new TypeError(
      `The client ${name} has no client scope ${show(unknown)}. Add it to the client's optionalClientScopes.`,
    )
  }
  if (acr !== undefined && (isServiceAccount || !client.flows.code)) {
    throw new TypeError(
      `A step-up needs a user, and a client with Standard flow on. Through ${name}, this token cannot have one.`,
    )
  }
  if (impersonator !== undefined && (isServiceAccount || !client.flows.code || acr !== undefined)) {
    throw new TypeError(
      `An impersonation needs a user, a client with Standard flow on, and no acr. Through ${name}, this token cannot have one.`,
    )
  }
  if (acr !== undefined && !reachableAcrValuesOf(realm, client).includes(acr)) {
    throw new TypeError(
      `The realm maps no level to the acr ${show(acr)}. Through ${name} it has ${show(reachableAcrValuesOf(realm, client))}.`,
    )
  }
  // Keycloak takes only one form of the organization scope, so the test's own wins.
  const namesOrganizations = scopes.some((scope) => scope.split(':')[0] === organizationScope?.name)
  return [
    ...scopes,
    ...(namesOrganizations ? [] : aliases).map((alias) => `${organizationScope?.name}:${alias}`),
  ]
}
