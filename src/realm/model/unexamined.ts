// The settings that can grant access, and that Realmgate does not simulate. Each is reduced to a
// digest, so that answers can name it and `diff` finds a change to it.
import { sortedByJson } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { adminPermissionClientsOf } from './admin-rights.js'
import { canonicalAuthorization } from './authorization.js'
import { digestOf, plainConfigOf } from './configs.js'
import { USER_STORAGE } from './providers.js'
import type { ComponentJson, RealmJson } from './representation.js'
import { USER_PROFILE } from './user-profile.js'

export const KEY_PROVIDERS = 'org.keycloak.keys.KeyProvider'
const REGISTRATION_POLICIES =
  'org.keycloak.services.clientregistration.policy.ClientRegistrationPolicy'
const WORKFLOW_PROVIDERS = 'org.keycloak.models.workflow.WorkflowProvider'
const KNOWN_COMPONENTS = [
  KEY_PROVIDERS,
  REGISTRATION_POLICIES,
  WORKFLOW_PROVIDERS,
  USER_STORAGE,
  USER_PROFILE,
]
const BUILT_IN_LISTENERS = ['jboss-logging', 'email', 'workflow-event-listener', 'ssf-events']

/** A source may be silent about these two. They are then missing, and otherwise at least `NONE`. */
export const IMPORTED_KEYS = 'imported signing keys'
export const WORKFLOWS = 'workflows'
export const NONE = 'none'

const withoutIds = (components: readonly ComponentJson[]): unknown[] =>
  sortedByJson(
    components.map(({ providerId, config, subComponents = {} }) => [
      providerId,
      plainConfigOf(config),
      withoutIds(Object.values(subComponents).flatMap((list) => toList(list))),
    ]),
  )

/**
 * Whoever may register a client can give it a mapper that writes any claim. By default nobody may
 * without a token, since the list of trusted hosts is empty.
 */
function anonymousRegistrationOf(policies: readonly ComponentJson[]): unknown {
  const anonymous = policies.filter(({ subType }) => subType === 'anonymous')
  const isClosed = anonymous.some(({ providerId, config }) => {
    const settings = plainConfigOf(config)
    return (
      providerId === 'trusted-hosts' &&
      settings['trusted-hosts'] === undefined &&
      String(config?.['host-sending-registration-request-must-match']) !== 'false'
    )
  })
  return isClosed ? undefined : withoutIds(anonymous)
}

/** Returns a digest for each such setting, by a name that fits into a sentence. */
export function unexaminedSettingsOf(json: RealmJson, isLive: boolean): Map<string, string> {
  const { components = {}, clientPolicies, clientProfiles } = json
  const componentsOf = (type: string): readonly ComponentJson[] => toList(components[type])
  const settings: Array<readonly [string, unknown]> = [
    ...toList(clientPolicies?.policies)
      .filter(({ enabled }) => enabled === true)
      .map(({ name, conditions, profiles = [] }) => {
        const declared = toList(clientProfiles?.profiles).filter((each) =>
          profiles.includes(each.name ?? ''),
        )
        return [
          `the client policy ${show(name)}`,
          [conditions, profiles.toSorted(), sortedByJson(declared)],
        ] as const
      }),
    ...adminPermissionClientsOf(json).map(
      ({ clientId, authorizationSettings }) =>
        [
          `the admin permissions in ${clientId}`,
          canonicalAuthorization(authorizationSettings, true).policies,
        ] as const,
    ),
    ...toList(json.eventsListeners)
      .filter((name) => !BUILT_IN_LISTENERS.includes(name))
      .map((name) => [`the event listener ${show(name)}`, name] as const),
    ...Object.keys(components)
      .filter((type) => !KNOWN_COMPONENTS.includes(type) && componentsOf(type).length > 0)
      .map(
        (type) => [`the components of the type ${type}`, withoutIds(componentsOf(type))] as const,
      ),
    [
      'anonymous client registration',
      // Keycloak adds its default policies to a file that has none.
      isLive || componentsOf(REGISTRATION_POLICIES).length > 0
        ? anonymousRegistrationOf(componentsOf(REGISTRATION_POLICIES))
        : undefined,
    ],
    [
      'user federation in the form of Keycloak 2',
      toList(json.userFederationProviders ?? []).length > 0
        ? [json.userFederationProviders, json.userFederationMappers]
        : undefined,
    ],
  ]
  const digests = new Map(
    settings.flatMap(([name, value]) =>
      value === undefined ? [] : [[name, digestOf(value)] as const],
    ),
  )
  const digestOrNone = (items: readonly unknown[]): string =>
    items.length > 0 ? digestOf(sortedByJson(items)) : NONE
  // Keycloak shows workflows only to those who may change them.
  if (!isLive) digests.set(WORKFLOWS, digestOrNone(withoutIds(componentsOf(WORKFLOW_PROVIDERS))))
  // Someone outside Keycloak may have the private part of an imported key.
  const keys = componentsOf(KEY_PROVIDERS)
  const imported = keys.filter(({ providerId = '' }) =>
    ['rsa', 'java-keystore'].includes(providerId),
  )
  if (keys.length > 0) digests.set(IMPORTED_KEYS, digestOrNone(imported.map(({ name }) => name)))
  return digests
}
