// The browser flow of a new realm whose routes ask for an `acr`.
import type { Json } from '../../lib/json.js'
import { browserFlowWith } from '../../realm/file/level-flow.js'

/** Keycloak gives these values with no second factor: for single sign-on, and for a password. */
const BUILT_IN_VALUES = ['0', '1']
/**
 * A sign-in by password alone renews `auth_time`. If Keycloak remembered the second factor, such a
 * token would meet `{ acr, maxAgeSeconds }` without a recent one.
 */
const SECOND_FACTOR_MAX_AGE = 0

/** Returns the realm's settings with which each of these `acr` values needs a one-time code. */
export function stepUpSettings(
  acrValues: readonly string[],
): { attributes: Json; flows: Json } | undefined {
  const names = acrValues.filter((value) => !BUILT_IN_VALUES.includes(value))
  if (names.length === 0) return undefined
  const code = {
    alias: 'step-up code',
    level: 2,
    authenticator: 'auth-otp-form',
    maxAgeSeconds: SECOND_FACTOR_MAX_AGE,
  }
  return {
    attributes: {
      'acr.loa.map': JSON.stringify(Object.fromEntries(names.map((name) => [name, code.level]))),
    },
    flows: browserFlowWith('step-up', [code]),
  }
}
