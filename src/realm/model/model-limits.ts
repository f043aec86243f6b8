// Finds the cases in which tokens simulated from a realm file are unreliable: Keycloak would not
// import the file, or the realm uses features that are not simulated.
import { withSortedKeys } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { getOrCreate } from '../../lib/memoize.js'
import { show } from '../../lib/show.js'
import { mappersOf, type Client } from './clients.js'
import { findImportErrors } from '../file/import-errors.js'
import { parseVersion } from './legacy.js'
import { isModelled } from './mappers.js'
import type { RealmModel } from './model.js'
import type { GroupJson, MapperJson } from './representation.js'

/** The Keycloak version that known-fields.ts describes: 26.7, as `parseVersion` encodes it. */
const KNOWN_FIELDS_VERSION = 2607
/** keycloak-config-cli removes these fields before it sends a realm to Keycloak. */
const CONFIG_CLI_FIELDS = ['userProfile', 'messageBundles']
const MAX_REPORTED_ERRORS = 20

/**
 * Returns the reasons why Keycloak would reject the file. The `likely` errors are unknown fields
 * that a newer Keycloak, or keycloak-config-cli, may accept.
 */
export function importErrors({ json }: RealmModel): { certain: string[]; likely: string[] } {
  if (json.live) return { certain: [], likely: [] }
  const isFromNewerKeycloak = (parseVersion(json.keycloakVersion) ?? 0) > KNOWN_FIELDS_VERSION
  const possiblyValid = json.unknownFields.filter(
    ({ name }) => isFromNewerKeycloak || CONFIG_CLI_FIELDS.includes(name),
  )
  const certain = [
    ...json.unknownFields
      .filter((field) => !possiblyValid.includes(field))
      .map(({ message }) => message),
    ...findImportErrors(json),
  ]
  const overflow =
    certain.length > MAX_REPORTED_ERRORS
      ? [`the file has ${certain.length - MAX_REPORTED_ERRORS} more errors`]
      : []
  return {
    certain: [...certain.slice(0, MAX_REPORTED_ERRORS), ...overflow],
    likely: possiblyValid.map(({ message }) => message),
  }
}

const unmodelled = (client: Client): MapperJson[] =>
  mappersOf(client).filter(
    ({ protocolMapper, config }) =>
      !isModelled(protocolMapper) && config?.['access.token.claim'] !== 'false',
  )

/** Returns a message for each of the client's mappers whose effect on a token is unknown. */
export const unmodelledMappersOf = (client: Client): string[] =>
  unmodelled(client).map(
    ({ name, protocolMapper }) =>
      `Tokens of ${show(client.id)} use the mapper ${show(name)} of the type ${show(protocolMapper)}, which Realmgate cannot simulate`,
  )

/**
 * Text that differs whenever those mappers do. Keycloak's import adds settings for other kinds of
 * token.
 */
export const unmodelledMapperSettingsOf = (client: Client): string =>
  unmodelled(client)
    .map(({ protocolMapper, config }) =>
      JSON.stringify([
        protocolMapper,
        withSortedKeys({
          ...config,
          'userinfo.token.claim': undefined,
          'introspection.token.claim': undefined,
        }),
      ]),
    )
    .sort()
    .join()

/** Returns a path that two groups share, as a group named `a/b` does with a subgroup `b` of `a`. */
export function findAmbiguousGroupPath({ json }: RealmModel): string | undefined {
  const paths = new Map<string, string>()
  function search(
    groups: readonly GroupJson[] = [],
    parents: readonly string[] = [],
  ): string | undefined {
    for (const { name, subGroups } of groups) {
      const names = [...parents, name]
      const path = `/${names.join('/')}`
      if (getOrCreate(paths, path, () => name) !== name) return path
      const found = search(subGroups, names)
      if (found !== undefined) return found
    }
    return undefined
  }
  return search(json.groups)
}

/** Returns a message for each of Keycloak's client policies that is enabled in the realm. */
export const unmodelledPolicies = ({ json }: RealmModel): string[] =>
  toList(json.clientPolicies?.policies)
    .filter(({ enabled }) => enabled === true)
    .map(
      ({ name }) =>
        `The client policy ${show(name)} may change or refuse tokens, and Realmgate does not simulate it`,
    )
