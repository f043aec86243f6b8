// The settings that can grant access, and that Realmgate does not simulate. Each is reduced to a
// digest, so that answers can name it and `diff` finds a change to it.
import { pick, sortedByJson } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import type { RealmFile } from '../file/read.js'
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

export const PASSWORD_RESET = 'Forgot password and its mail server'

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

/** Returns the types of mapper, beyond Keycloak's defaults, that a client may register with a token. */
function registrableMappersOf(policies: readonly ComponentJson[]): unknown {
  const policy = policies.find(
    ({ subType, providerId }) =>
      subType === 'authenticated' && providerId === 'allowed-protocol-mappers',
  )
  const types = toList(policy?.config?.['allowed-protocol-mapper-types'])
    .map(String)
    .filter(
      (type) =>
        !/^saml-|^oidc-(usermodel-(attribute|property)|address|full-name|sha256-pairwise-sub)-mapper$/.test(
          type,
        ),
    )
  return !policy ? 'any' : types.length > 0 ? types.sort() : undefined
}

/** Returns which clients have what a client policy's conditions test. */
function matchesOf({ clients, roles }: RealmJson, conditions: unknown): unknown {
  const text = JSON.stringify(conditions ?? [])
  const isNamed = (name: string): boolean =>
    text.includes(`"${name}"`) || text.includes(`\\"${name}\\"`)
  return sortedByJson(
    toList(clients).flatMap(
      ({ clientId, attributes = {}, defaultClientScopes, optionalClientScopes }) =>
        [
          ...toList(roles?.client?.[clientId]).map(({ name }) => [name]),
          ...Object.entries(attributes),
          ...toList(defaultClientScopes).map((name) => [name, 'default']),
          ...toList(optionalClientScopes).map((name) => [name, 'optional']),
        ].flatMap((fact) => (isNamed(fact[0] ?? '') ? [[clientId, ...fact]] : [])),
    ),
  )
}

/** Returns the settings in which the policy takes more codes than Keycloak's default does. */
function weakOtpSettingsOf(json: RealmJson): unknown {
  // An import takes the default policy if the file has no type, and otherwise 0 for a missing number.
  const {
    otpPolicyType,
    otpPolicyDigits: digits = 0,
    otpPolicyLookAheadWindow: window = 0,
    otpPolicyPeriod: period = 0,
    otpPolicyCodeReusable: isReusable = false,
  } = json
  const isWeak = digits < 6 || window > 1 || period > 30 || isReusable
  return otpPolicyType !== undefined && isWeak ? [digits, window, period, isReusable] : undefined
}

/** A user who has one of these pending cannot sign in, unless the action is off. */
const GATING_ACTIONS = ['VERIFY_EMAIL', 'UPDATE_PASSWORD', 'CONFIGURE_TOTP']

/** Whether the setting holds people back, so that its removal can widen access. */
export const isRestriction = (name: string): boolean =>
  /^the (client policy|default required action) /.test(name)

/** Returns a digest for each such setting, by a name that fits into a sentence. */
export function unexaminedSettingsOf(json: RealmFile): Map<string, string> {
  const isLive = json.live !== undefined
  const hasPolicies = isLive || toList(json.components?.[REGISTRATION_POLICIES]).length > 0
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
          [conditions, profiles.toSorted(), sortedByJson(declared), matchesOf(json, conditions)],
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
      hasPolicies ? anonymousRegistrationOf(componentsOf(REGISTRATION_POLICIES)) : undefined,
    ],
    [
      'the mappers that a client may register',
      hasPolicies ? registrableMappersOf(componentsOf(REGISTRATION_POLICIES)) : undefined,
    ],
    ...toList(json.live?.initialAccessTimes).map(
      (time) => [`the initial access token of ${time}`, time] as const,
    ),
    ['the OTP policy', weakOtpSettingsOf(json)],
    // Whoever reads a user's mail can then set their password, and by default their one-time code too.
    [
      PASSWORD_RESET,
      json.resetPasswordAllowed === true
        ? plainConfigOf(pick(json.smtpServer, ['host', 'port', 'user']))
        : undefined,
    ],
    ...GATING_ACTIONS.filter((name) =>
      json.requiredActions?.every(({ alias, enabled }) => alias !== name || enabled !== true),
    ).map((name) => [`the required action ${name}, which is off`, name] as const),
    ...toList(json.requiredActions)
      .filter(({ enabled, defaultAction }) => enabled === true && defaultAction === true)
      .map(({ alias }) => [`the default required action ${alias}`, alias] as const),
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
