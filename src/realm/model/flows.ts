// Models authentication flows. Realmgate does not run a flow. It writes each one in a form that does
// not depend on names or ids, so that a change is found, and it reads the levels of a step-up.
import { toList } from '../../lib/list.js'
import { digestOf, plainConfigOf, TESTED_ATTRIBUTE_KEYS, type Config } from './configs.js'
import { nameOfProvider, type Provider } from './providers.js'
import type { FlowJson, RealmJson } from './representation.js'

export interface Authenticator {
  readonly id: string
  readonly config: Config
}

/** A flow passes if all of its steps pass, or any. One with conditions runs only if those hold. */
export interface Flow {
  readonly alias: string
  readonly needs: 'all' | 'any'
  readonly conditions: readonly Authenticator[]
  readonly steps: ReadonlyArray<Flow | Authenticator>
}

/** The fields of a realm that bind a flow, and the built-in flow that each has by default. */
export const FLOW_BINDINGS = {
  browserFlow: 'browser',
  directGrantFlow: 'direct grant',
  registrationFlow: 'registration',
  resetCredentialsFlow: 'reset credentials',
  clientAuthenticationFlow: 'clients',
  firstBrokerLoginFlow: 'first broker login',
  dockerAuthenticationFlow: 'docker auth',
} as const
export type FlowBinding = keyof typeof FLOW_BINDINGS

const ifConfigured = (step: string): string => `if(conditional-user-configured: ${step})`

/** Keycloak's built-in flows, as `describeFlow` writes them. */
const BUILT_IN_FLOWS: ReadonlyMap<string, string> = new Map([
  [
    'browser',
    `any(all(auth-username-password-form, ${ifConfigured('auth-otp-form')}), auth-cookie)`,
  ],
  [
    'direct grant',
    `all(direct-grant-validate-username, direct-grant-validate-password, ${ifConfigured('direct-grant-validate-otp')})`,
  ],
  ['registration', 'all(registration-user-creation, registration-password-action)'],
  [
    'reset credentials',
    `all(reset-credentials-choose-user, reset-credential-email, reset-password, ${ifConfigured('reset-otp')})`,
  ],
  ['clients', 'any(client-jwt, client-secret, client-secret-jwt, client-x509)'],
  [
    'first broker login',
    `any(all(idp-confirm-link, any(all(idp-username-password-form, ${ifConfigured('auth-otp-form')}), idp-email-verification)), idp-create-user-if-unique)`,
  ],
])

/** Steps that do not decide who gets in. Keycloak's versions differ in which of them a flow has. */
const isInert = ({ id, config }: Authenticator): boolean =>
  /^(identity-provider-redirector|idp-review-profile|idp-add-organization-member|federated-jwt|registration-(profile|recaptcha|terms).*)$/.test(
    id,
  ) ||
  (id === 'organization' && Object.keys(config).length === 0) ||
  (id === 'conditional-credential' &&
    JSON.stringify(config) === '{"credentials":"webauthn-passwordless"}')

const isCondition = (step: Flow | Authenticator): step is Authenticator =>
  'id' in step && step.id.startsWith('conditional-')

/** Returns an authenticator's config. A digest stands in for the address of a server. */
export function authenticatorConfigOf(
  { authenticatorConfig }: RealmJson,
  alias: string | undefined,
): Config {
  const config = plainConfigOf(authenticatorConfig?.find((each) => each.alias === alias)?.config)
  return Object.fromEntries(
    Object.entries(config).map(([key, text]) => [
      key,
      text?.includes('://') ? digestOf(text) : text,
    ]),
  )
}

export const findFlow = (
  { authenticationFlows }: RealmJson,
  alias: string | undefined,
): FlowJson | undefined => authenticationFlows?.find((flow) => flow.alias === alias)

/** Returns `undefined` if the file does not declare the flow, as it need not for a built-in one. */
export function buildFlow(
  json: RealmJson,
  alias: string,
  isConditional = false,
  seen = new Set<string>(),
): Flow | undefined {
  const declared = findFlow(json, alias)
  if (!declared || seen.has(alias)) return undefined
  seen.add(alias)
  const entries = toList(declared.authenticationExecutions)
    .filter(({ requirement }) => requirement !== 'DISABLED')
    .toSorted((a, b) => (a.priority ?? 0) - (b.priority ?? 0))
    .map(({ flowAlias, authenticator = '', authenticatorConfig, requirement }) => ({
      isAlternative: requirement === 'ALTERNATIVE',
      step:
        flowAlias === undefined
          ? { id: authenticator, config: authenticatorConfigOf(json, authenticatorConfig) }
          : (buildFlow(json, flowAlias, requirement === 'CONDITIONAL', seen) ?? {
              id: flowAlias,
              config: {},
            }),
    }))
  const conditions = isConditional ? entries.map(({ step }) => step).filter(isCondition) : []
  // Keycloak skips a conditional flow without a condition, and an alternative beside a required step.
  const steps =
    isConditional && conditions.length === 0 ? [] : entries.filter(({ step }) => !isCondition(step))
  const required = steps.filter(({ isAlternative }) => !isAlternative)
  return {
    alias,
    needs: required.length > 0 ? 'all' : 'any',
    conditions: conditions.filter((condition) => !isInert(condition)),
    steps: (required.length > 0 ? required : steps)
      .map(({ step }) => step)
      .filter((step) => ('id' in step ? !isInert(step) : step.steps.length > 0)),
  }
}

function describeStep(step: Flow | Authenticator): string {
  if ('id' in step) {
    return step.id + (Object.keys(step.config).length > 0 ? JSON.stringify(step.config) : '')
  }
  const parts = step.steps.map(describeStep)
  if (step.needs === 'any') parts.sort()
  const body = parts.length === 1 ? parts.join() : `${step.needs}(${parts.join(', ')})`
  return step.conditions.length > 0
    ? `if(${step.conditions.map(describeStep).join(', ')}: ${body})`
    : body
}

/** Two flows with the same text admit the same people. */
export function describeFlow(json: RealmJson, alias: string | undefined): string {
  const flow = alias === undefined ? undefined : buildFlow(json, alias)
  return flow ? describeStep(flow) : (BUILT_IN_FLOWS.get(alias ?? '') ?? '')
}

export const describeBuiltInFlow = (alias: string): string => BUILT_IN_FLOWS.get(alias) ?? ''

/** One place where the realm runs a flow. */
export interface FlowUse {
  /** Such as "the browser flow of the client web". */
  readonly label: string
  /** `undefined` for a flow that is not run, or that is not there. */
  readonly alias: string | undefined
  /** The realm's setting that applies if this one is not set. */
  readonly binding: FlowBinding | undefined
}

export const boundFlowOf = (json: RealmJson, binding: FlowBinding): string =>
  json[binding] ?? FLOW_BINDINGS[binding]

/**
 * Lists where flows can run. Every client counts, since a session that starts at one client is good
 * for all others.
 */
export function flowUsesOf(json: RealmJson, providers: readonly Provider[]): FlowUse[] {
  const use = (label: string, binding: FlowBinding, own?: string): FlowUse => ({
    label,
    binding,
    alias: own ?? boundFlowOf(json, binding),
  })
  const aliasOf = (id: string | undefined): string | undefined =>
    id ? json.authenticationFlows?.find((flow) => flow.id === id)?.alias : undefined
  return [
    use('the browser flow', 'browserFlow'),
    use('the direct grant flow', 'directGrantFlow'),
    use('the client authentication flow', 'clientAuthenticationFlow'),
    ...(json.registrationAllowed ? [use('the registration flow', 'registrationFlow')] : []),
    ...(json.resetPasswordAllowed
      ? [use('the reset credentials flow', 'resetCredentialsFlow')]
      : []),
    ...toList(json.clients)
      .filter(({ enabled }) => enabled !== false)
      .flatMap(({ clientId, authenticationFlowBindingOverrides: ids }) => [
        use(`the browser flow of the client ${clientId}`, 'browserFlow', aliasOf(ids?.browser)),
        use(
          `the direct grant flow of the client ${clientId}`,
          'directGrantFlow',
          aliasOf(ids?.direct_grant),
        ),
      ]),
    ...providers
      .filter(({ kind }) => kind === 'identity provider')
      .flatMap((provider) => [
        use(
          `the first login flow of ${nameOfProvider(provider)}`,
          'firstBrokerLoginFlow',
          provider.firstLoginFlow,
        ),
        {
          label: `the post login flow of ${nameOfProvider(provider)}`,
          alias: provider.postLoginFlow,
          binding: undefined,
        },
      ]),
  ]
}

export const aliasesInUse = (json: RealmJson, providers: readonly Provider[]): string[] => [
  ...new Set(flowUsesOf(json, providers).flatMap(({ alias }) => alias ?? [])),
]

/** What the conditions of a flow in use test of a user or a client. */
export interface FlowTests {
  readonly alias: string
  /** A client role is written `<client>.<role>`. */
  readonly roles: readonly string[]
  readonly attributes: readonly string[]
  readonly scopes: readonly string[]
}

/** Returns the flows in use that can treat users, or clients, differently by what they have. */
export function flowTestsOf(json: RealmJson, providers: readonly Provider[]): FlowTests[] {
  const authenticatorsIn = (step: Flow | Authenticator | undefined): Authenticator[] =>
    !step || 'id' in step
      ? [...toList(step)]
      : [...step.conditions, ...step.steps.flatMap(authenticatorsIn)]
  return aliasesInUse(json, providers).flatMap((alias) => {
    const configs = authenticatorsIn(buildFlow(json, alias)).map(({ config }) => config)
    const valuesOf = (keys: readonly string[]): string[] =>
      configs.flatMap((config) => keys.flatMap((key) => config[key] ?? []))
    const [roles, attributes, scopes] = [
      valuesOf(['condUserRole', 'skipOtpRole', 'forceOtpRole']),
      valuesOf(TESTED_ATTRIBUTE_KEYS),
      valuesOf(['client_scope']),
    ]
    return roles.length + attributes.length + scopes.length > 0
      ? { alias, roles, attributes, scopes }
      : []
  })
}
