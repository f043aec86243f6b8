// Where the model of a realm cannot be relied on: Keycloak would not import the file, or does what we do not model.
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { mappersOf, type Client } from './clients.js'
import { findImportErrors } from './import-errors.js'
import { versionOf } from './legacy.js'
import { isModelled } from './mappers.js'
import type { RealmModel } from './model.js'

/** That of known-fields.ts. */
const KNOWN_VERSION = 2607
/** keycloak-config-cli takes these out before it talks to Keycloak. */
const OF_CONFIG_CLI = ['userProfile', 'messageBundles']
const MAX_FAULTS = 20

/** Why Keycloak would refuse the file: for certain, or unless it is newer than we know or gets the file through keycloak-config-cli. */
export function importErrors({ json }: RealmModel): { certain: string[]; likely: string[] } {
  const isNewer = (versionOf(json.keycloakVersion) ?? 0) > KNOWN_VERSION
  const mayPass = json.unknownFields.filter(({ name }) => isNewer || OF_CONFIG_CLI.includes(name))
  const certain = [
    ...json.unknownFields.filter((field) => !mayPass.includes(field)).map(({ message }) => message),
    ...findImportErrors(json),
  ]
  const more =
    certain.length > MAX_FAULTS ? [`it has ${certain.length - MAX_FAULTS} more such faults`] : []
  return {
    certain: [...certain.slice(0, MAX_FAULTS), ...more],
    likely: mayPass.map(({ message }) => message),
  }
}

export const unmodelledMappersOf = (client: Client): string[] =>
  mappersOf(client)
    .filter(
      ({ protocolMapper, config }) =>
        !isModelled(protocolMapper) && config?.['access.token.claim'] !== 'false',
    )
    .map(
      ({ name, protocolMapper }) =>
        `Tokens of ${show(client.id)} pass the mapper ${show(name)} of the type ${show(protocolMapper)}, which we cannot run`,
    )

export const unmodelledPolicies = ({ json }: RealmModel): string[] =>
  toList(json.clientPolicies?.policies)
    .filter(({ enabled }) => enabled === true)
    .map(
      ({ name }) =>
        `The client policy ${show(name)} may change or refuse tokens, and we do not apply it`,
    )

export const hasUserFederation = ({ json }: RealmModel): boolean =>
  toList(json.components?.['org.keycloak.storage.UserStorageProvider']).length > 0
