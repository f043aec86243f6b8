// The browser flow of a new realm whose routes ask for an `acr`.
import type { Json } from '../../lib/json.js'

/** Keycloak gives these values with no second factor: for single sign-on, and for a password. */
const BUILT_IN_VALUES = ['0', '1']
/** Keycloak's default for how long a level of the flow is remembered, in seconds. */
const PASSWORD_MAX_AGE = 36_000
/**
 * A sign-in by password alone renews `auth_time`. If Keycloak remembered the second factor, such a
 * token would meet `{ acr, maxAgeSeconds }` without a recent one.
 */
const SECOND_FACTOR_MAX_AGE = 0

const flow = (alias: string, topLevel: boolean, steps: readonly Json[]): Json => ({
  alias,
  providerId: 'basic-flow',
  topLevel,
  authenticationExecutions: steps.map((step, index) => ({ ...step, priority: (index + 1) * 10 })),
})
const subFlow = (flowAlias: string, requirement: string): Json => ({
  flowAlias,
  authenticatorFlow: true,
  requirement,
})

/** Returns the realm's settings with which each of these `acr` values needs a one-time code. */
export function stepUpSettings(
  acrValues: readonly string[],
): { attributes: Json; flows: Json } | undefined {
  const names = acrValues.filter((value) => !BUILT_IN_VALUES.includes(value))
  if (names.length === 0) return undefined
  const levels = [
    { alias: 'step-up password', form: 'auth-username-password-form', maxAge: PASSWORD_MAX_AGE },
    { alias: 'step-up code', form: 'auth-otp-form', maxAge: SECOND_FACTOR_MAX_AGE },
  ]
  return {
    attributes: {
      'acr.loa.map': JSON.stringify(Object.fromEntries(names.map((name) => [name, levels.length]))),
    },
    flows: {
      browserFlow: 'step-up',
      authenticationFlows: [
        flow('step-up', true, [
          { authenticator: 'auth-cookie', requirement: 'ALTERNATIVE' },
          { authenticator: 'identity-provider-redirector', requirement: 'ALTERNATIVE' },
          subFlow('step-up forms', 'ALTERNATIVE'),
        ]),
        flow(
          'step-up forms',
          false,
          levels.map(({ alias }) => subFlow(alias, 'CONDITIONAL')),
        ),
        ...levels.map(({ alias, form }) =>
          flow(alias, false, [
            {
              authenticator: 'conditional-level-of-authentication',
              authenticatorConfig: alias,
              requirement: 'REQUIRED',
            },
            { authenticator: form, requirement: 'REQUIRED' },
          ]),
        ),
      ],
      authenticatorConfig: levels.map(({ alias, maxAge }, index) => ({
        alias,
        config: { 'loa-condition-level': String(index + 1), 'loa-max-age': String(maxAge) },
      })),
    },
  }
}
