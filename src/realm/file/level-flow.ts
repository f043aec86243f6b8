// Writes a browser flow with one sub-flow for each level of authentication.
import { DEFAULT_MAX_AGE_SECONDS } from '../model/levels.js'
import type { FlowJson, RealmJson } from '../model/representation.js'

export interface LevelStep {
  readonly alias: string
  readonly level: number
  readonly authenticator: string
  /** How long Keycloak remembers the level. */
  readonly maxAgeSeconds: number
}

type Step = NonNullable<FlowJson['authenticationExecutions']>[number]

const flow = (alias: string, topLevel: boolean, steps: readonly Step[]): FlowJson => ({
  alias,
  providerId: 'basic-flow',
  topLevel,
  authenticationExecutions: steps.map((step, index) => ({ ...step, priority: (index + 1) * 10 })),
})
const subFlow = (flowAlias: string, requirement: string): Step & { authenticatorFlow: true } => ({
  flowAlias,
  authenticatorFlow: true,
  requirement,
})

/** Level 1 is the password, and `levels` come after it. Without them, the flow has no levels. */
export function browserFlowWith(
  name: string,
  levels: readonly LevelStep[],
): Pick<RealmJson, 'browserFlow' | 'authenticationFlows' | 'authenticatorConfig'> {
  const password = {
    alias: `${name} password`,
    level: 1,
    authenticator: 'auth-username-password-form',
    maxAgeSeconds: DEFAULT_MAX_AGE_SECONDS,
  }
  const all = levels.length > 0 ? [password, ...levels] : []
  const forms = all.map(({ alias }): Step => subFlow(alias, 'CONDITIONAL'))
  return {
    browserFlow: name,
    authenticationFlows: [
      flow(name, true, [
        { authenticator: 'auth-cookie', requirement: 'ALTERNATIVE' },
        { authenticator: 'identity-provider-redirector', requirement: 'ALTERNATIVE' },
        subFlow(`${name} forms`, 'ALTERNATIVE'),
      ]),
      flow(
        `${name} forms`,
        false,
        forms.length > 0
          ? forms
          : [{ authenticator: password.authenticator, requirement: 'REQUIRED' }],
      ),
      ...all.map(({ alias, authenticator }) =>
        flow(alias, false, [
          {
            authenticator: 'conditional-level-of-authentication',
            authenticatorConfig: alias,
            requirement: 'REQUIRED',
          },
          { authenticator, requirement: 'REQUIRED' },
        ]),
      ),
    ],
    authenticatorConfig: all.map(({ alias, level, maxAgeSeconds }) => ({
      alias,
      config: { 'loa-condition-level': String(level), 'loa-max-age': String(maxAgeSeconds) },
    })),
  }
}
