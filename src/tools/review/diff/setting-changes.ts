// Finds changes to the settings that can widen access without changing any simulated token.
import { flatten, rolesOf } from '../../../access/requirement.js'
import { isObject, pick } from '../../../lib/json.js'
import { toList } from '../../../lib/list.js'
import { show } from '../../../lib/show.js'
import { realmNameOf } from '../../../lib/url.js'
import { BUILT_IN_CLIENTS } from '../../../realm/model/built-ins.js'
import type { Client, ClientScope } from '../../../realm/model/clients.js'
import { plainConfigOf } from '../../../realm/model/configs.js'
import type { RealmModel } from '../../../realm/model/model.js'
import { nameOfProvider } from '../../../realm/model/providers.js'
import type { MapperJson } from '../../../realm/model/representation.js'
import { activeMappersOf } from '../../../realm/model/token-simulation.js'
import { IMPORTED_KEYS, isRestriction, NONE, WORKFLOWS } from '../../../realm/model/unexamined.js'
import { parseList, resourceServersOf } from '../../../realm/model/authorization.js'
import { flowTestsOf } from '../../../realm/model/flows.js'
import { isEditableByUsers } from '../../../realm/model/user-profile.js'
import { isReadByConditions, useOfClaim, type ClaimUse } from '../../analysis/chosen-claims.js'
import { needsOf } from '../needs.js'
import { settingChange, type Change } from './change.js'
import { describeMapperChanges, newGrantsOf, useOfNeed } from './client-causes.js'
import { toText, type Side } from './sides.js'

/** These say who can authenticate as a client. Its keys and its secret are not compared. */
const TRUST_ATTRIBUTES = [
  'use.jwks.url',
  'jwks.url',
  'jwt.credential.issuer',
  'jwt.credential.sub',
  'x509.subjectdn',
  'x509.allow.regex.pattern.comparison',
]

function compareUnexamined(
  { unexamined: old }: RealmModel,
  { unexamined: current }: RealmModel,
): string[] {
  const cannotRun = 'and Realmgate cannot work out the effect'
  return [
    ...[...current].flatMap(([name, digest]) => {
      const isUnknownBefore = !old.has(name) && [IMPORTED_KEYS, WORKFLOWS].includes(name)
      return digest === NONE || digest === old.get(name) || isUnknownBefore
        ? []
        : `there is a change in ${name}, ${cannotRun}`
    }),
    // The others only grant, so nobody gains when one goes.
    ...[...old.keys()]
      .filter((name) => isRestriction(name) && !current.has(name))
      .map((name) => `${name} is gone or disabled, ${cannotRun}`),
  ]
}

function compareProviders(before: RealmModel, after: RealmModel): string[] {
  const oldProviders = new Map(
    before.providers.map((provider) => [nameOfProvider(provider), provider]),
  )
  return after.providers.flatMap((provider) => {
    const name = nameOfProvider(provider)
    const old = oldProviders.get(name)
    return [
      // Its linked users have roles of their own, whatever a new user would get.
      ...(old && old.digest !== provider.digest
        ? [`the settings of ${name} have changed, such as its address, keys or filter`]
        : []),
      ...provider.mappers
        .filter(
          ({ unknownType, digest }) =>
            unknownType !== undefined && !old?.mappers.some((each) => each.digest === digest),
        )
        .map(
          (mapper) =>
            `the mapper ${show(mapper.name)} of ${name} is new or has changed, and Realmgate cannot simulate its type`,
        ),
    ]
  })
}

/** Keycloak takes any port on loopback, which is the user's own machine. */
const redirectOriginsOf = ({
  json: { redirectUris = [], rootUrl = '' },
  flows,
}: Client): string[] =>
  (flows.code || flows.implicit ? redirectUris : [])
    .map((uri) => /^[^/]*(\/\/[^/]*)?/.exec(uri.startsWith('/') ? rootUrl + uri : uri)?.[0] ?? '')
    .filter((origin) => origin !== '' && !/\/\/(localhost|127\.0\.0\.1)(:\d+)?$/.test(origin))

const trustOf = ({ json }: Client): string =>
  toText([
    json.clientAuthenticatorType ?? 'client-secret',
    plainConfigOf(pick(json.attributes, TRUST_ATTRIBUTES)),
  ])

/** Keycloak's admin API may believe a role that a mapper has written into a token. */
const writesAdminRole = ({ config = {} }: MapperJson): boolean =>
  [
    config.role && !config['new.role.name'] ? config.role : config['new.role.name'],
    config['claim.name']?.replace(/^resource_access\./, ''),
  ].some((name) => name?.startsWith('realm-management.'))

function compareClients(before: Side, after: Side): string[] {
  const calling = new Set(after.simulations.flatMap((simulation) => simulation.callingClients()))
  const policies = [...new Set([...after.routes.values()].map(({ policy }) => policy))]
  const isRead = ({ config }: MapperJson): boolean =>
    toList(config?.['claim.name']).some((name) =>
      policies.some((policy) => isReadByConditions(after.realm, policy, name)),
    )
  return after.realm.clients.flatMap((client) => {
    const old = before.realm.clients.find(({ id }) => id === client.id)
    const name = `the client ${client.id}`
    const ofAdminRoles = activeMappersOf(client)
      .filter(
        (mapper) =>
          writesAdminRole(mapper) &&
          !(
            old &&
            activeMappersOf(old).some(
              (each) =>
                each.name === mapper.name &&
                writesAdminRole(each) &&
                each.config?.role === mapper.config?.role,
            )
          ),
      )
      .map(
        (mapper) => `the mapper ${show(mapper.name)} writes a role of realm-management into tokens`,
      )
    if (!old) return ofAdminRoles
    const isPublic = client.json.publicClient === true
    // A service account that cannot call the API may still administer the realm.
    const ofTrust =
      !isPublic &&
      old.json.publicClient !== true &&
      trustOf(old) !== trustOf(client) &&
      (calling.has(client) || client.flows.serviceAccount)
    return [
      ...ofAdminRoles,
      ...(ofTrust ? [`${name} authenticates in another way, so someone else may act as it`] : []),
      ...(calling.has(client) && old.signsUsersIn
        ? [
            ...newGrantsOf(old, client)
              .filter((grant) => grant !== 'Service account roles')
              .map(
                (grant) => `${name} now has "${grant}" on, which is another way to get its tokens`,
              ),
            ...redirectOriginsOf(client)
              .filter(
                (origin) =>
                  (isPublic || client.flows.implicit) && !redirectOriginsOf(old).includes(origin),
              )
              .map((origin) => `${name} now sends users' tokens to ${origin}`),
            ...(isPublic && old.json.publicClient !== true
              ? [`${name} is now public, so users can get its tokens without its secret`]
              : []),
          ]
        : []),
      ...(calling.has(client)
        ? describeMapperChanges(old, client, isRead).map(
            (cause) => `${cause}, and a function or a policy reads its claim`,
          )
        : []),
    ]
  })
}

/** From Keycloak 26.7.5 on, a disabled or missing client is left out of `aud`, and its roles out of tokens. */
function compareNamedClients(before: Side, after: Side): string[] {
  const options = after.simulations.map(({ trustedRealm }) => trustedRealm.options)
  const roles = [...after.routes.values()].flatMap(({ policy }) =>
    policy.requirements.flatMap(flatten).flatMap(rolesOf),
  )
  const named = new Set([
    ...options.flatMap(({ audience }) => toList(audience)),
    ...roles.flatMap((role) => (typeof role === 'string' ? [] : role.client)),
  ])
  const listed = options.flatMap(({ authorizedParties }) => toList(authorizedParties))
  return toList(after.realm.json.clients).flatMap((client) => {
    const { clientId: id } = client
    const old = before.realm.json.clients?.find(({ clientId }) => clientId === id)
    if (!old || client.enabled === false) return []
    if (named.has(id) && old.enabled === false) {
      return `the client ${id} is now enabled, so tokens can have it as their audience, and its roles`
    }
    // Such a client is not simulated, although `authorizedParties` admits it.
    const [was, is] = [old, client].map((each) =>
      toText([
        each.enabled !== false,
        each.fullScopeAllowed,
        each.standardFlowEnabled,
        each.directAccessGrantsEnabled,
        each.defaultClientScopes?.toSorted(),
        each.optionalClientScopes?.toSorted(),
        each.protocolMappers?.map(({ name }) => name).sort() ?? [],
      ]),
    )
    const isUnexamined =
      BUILT_IN_CLIENTS.includes(id) &&
      listed.includes(id) &&
      !after.realm.clients.some((each) => each.id === id)
    return isUnexamined && was !== is
      ? `the built-in client ${id} has changed, and its tokens were not examined`
      : []
  })
}

/** A client scope policy, or a condition of a flow, tests which scopes a login has. */
function compareTestedScopes(before: Side, after: Side): string[] {
  const { json, providers, clients } = after.realm
  const needsPermissions = [...after.routes.values()].some(({ policy }) => policy.needsPermissions)
  const tested = [
    ...flowTestsOf(json, providers).flatMap(({ scopes }) => scopes),
    ...(needsPermissions ? resourceServersOf(json) : [])
      .flatMap(({ authorizationSettings }) => toList(authorizationSettings?.policies))
      .flatMap(({ config }) => parseList(config?.clientScopes ?? []))
      .map((item) => String(isObject(item) ? item.id : item)),
  ]
  const stateOf = ({ defaultScopes, optionalScopes }: Client, name: string): string =>
    toText(
      [defaultScopes, optionalScopes].map((scopes) =>
        scopes
          .filter((scope) => scope.name === name)
          .map((scope: ClientScope) => [scope.listedInToken, [...scope.rolesInScope].sort()]),
      ),
    )
  return clients.flatMap((client) => {
    const old = before.realm.clients.find(({ id }) => id === client.id)
    return tested
      .filter((name) => old && stateOf(old, name) !== stateOf(client, name))
      .map(
        (name) =>
          `the client scope ${name} has changed for ${client.id}, and a policy or a flow tests for it`,
      )
  })
}

/** These depend on what users have, so without users nothing else would show them. */
function compareUserSettings(before: Side, after: Side): string[] {
  const needs = [...after.routes.values()].flatMap(({ policy }) => needsOf(policy))
  const uses: ClaimUse[] = ['aud', 'azp', ...needs.map(useOfNeed)]
  const ofMappers = after.simulations.flatMap((simulation) =>
    after.realm.clients.flatMap((client) => {
      const old = before.realm.clients.find(({ id }) => id === client.id)
      const mayCall = simulation.callingClients().includes(client)
      const copiesUserData = (mapper: MapperJson): boolean => {
        const isOfUser =
          /usermodel-(attribute|property)|note-mapper/.test(mapper.protocolMapper ?? '') &&
          activeMappersOf(client).includes(mapper)
        const use = isOfUser
          ? useOfClaim(simulation, client, mapper.config?.['claim.name'] ?? '')
          : 'other'
        // An attribute that users can edit is reported for any user.
        const isEditable = isEditableByUsers(
          after.realm.json,
          mapper.config?.['user.attribute'] ?? '',
        )
        return uses.includes(use) && (mayCall || use === 'aud' || use === 'azp') && !isEditable
      }
      return old
        ? describeMapperChanges(old, client, copiesUserData).map(
            (cause) => `${cause}, and it copies what users have into a claim that a route reads`,
          )
        : []
    }),
  )
  const isEnabled = ({ organizations }: RealmModel, alias: string): boolean =>
    organizations.some((each) => each.alias === alias)
  const enabled = toList(
    uses.includes('organization') ? before.realm.json.organizations : undefined,
  )
    .map(({ alias, name }) => alias || name)
    .filter((alias) => !isEnabled(before.realm, alias) && isEnabled(after.realm, alias))
  const areSwitchedOn =
    uses.includes('organization') &&
    before.realm.json.organizationsEnabled !== true &&
    after.realm.organizations.length > 0
  return [
    ...ofMappers,
    ...(areSwitchedOn
      ? ['organizations are now on']
      : enabled.map((alias) => `the organization ${alias} is now enabled`)),
  ]
}

function compareOptions(before: Side, after: Side): string[] {
  const settingsOf = ({ registrations }: Side): Side['registrations'][number]['settings'][] =>
    registrations.map(({ settings }) => settings)
  const issuersOf = (side: Side): string[] =>
    side.registrations.flatMap(({ realms }) =>
      realms.configured.map(({ options }) => options.issuer),
    )
  const has = (side: Side, name: 'watch' | 'introspection'): boolean =>
    side.simulations.every(({ trustedRealm }) => Boolean(trustedRealm.options[name]))
  const tenantsOf = (side: Side): string[] =>
    settingsOf(side).flatMap(({ tenants }) =>
      tenants ? toText([tenants.baseUrl, tenants.resolve]) : [],
    )
  return [
    ...issuersOf(after)
      .filter((issuer) => !issuersOf(before).includes(issuer))
      .map((issuer) => `the app now trusts the realm ${realmNameOf(issuer)} at ${issuer}`),
    ...(tenantsOf(after).some((text) => !tenantsOf(before).includes(text))
      ? ["the app's tenants option has changed"]
      : []),
    ...(['watch', 'introspection'] as const)
      .filter((name) => has(before, name) && !has(after, name))
      .map(
        (name) =>
          `the app no longer has the ${name} option, so it may admit a token that has been revoked`,
      ),
  ]
}

export function compareSettings(before: Side, after: Side, comparesUsers: boolean): Change[] {
  const causes = [
    ...compareUnexamined(before.realm, after.realm),
    ...compareProviders(before.realm, after.realm),
    ...compareClients(before, after),
    ...compareNamedClients(before, after),
    ...(before.realm.json.verifyEmail === true && after.realm.json.verifyEmail !== true
      ? ['users no longer need to verify their email address']
      : []),
    ...compareTestedScopes(before, after),
    ...(comparesUsers ? [] : compareUserSettings(before, after)),
    ...compareOptions(before, after),
  ]
  return [...new Set(causes)].map(settingChange)
}
