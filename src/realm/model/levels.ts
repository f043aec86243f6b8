// Keycloak's levels of authentication: the sub-flows that reach them, and the `acr` values that
// name them.
import { isObject } from '../../lib/json.js'
import { toClaimValue } from './claim-values.js'
import { aliasesInUse, buildFlow, type Authenticator, type Flow } from './flows.js'
import type { Provider } from './providers.js'
import type { ClientJson, RealmJson } from './representation.js'

/** Keycloak's default for how long a level is remembered. */
export const DEFAULT_MAX_AGE_SECONDS = 36_000
/** These steps ask for nothing, or for no more than an ordinary sign-in does. */
const NO_SECOND_FACTOR =
  /^(allow-access-authenticator|auth-cookie|auth-conditional-otp-form|auth-(username|password|username-password)-form|auth-spnego|direct-grant-validate-(username|password)|idp-.*|user-session-limits|organization)$/

export interface Level {
  readonly level: number
  /** The alias of the flow in use, and of its sub-flow that reaches the level. */
  readonly flow: string
  readonly subFlow: string
  readonly maxAgeSeconds: number
  readonly hasSecondFactor: boolean
}

function hasSecondFactor(step: Flow | Authenticator): boolean {
  if ('id' in step) return !NO_SECOND_FACTOR.test(step.id)
  // A step under a condition of its own may be skipped.
  const isCertain = (each: Flow | Authenticator): boolean =>
    ('id' in each || each.conditions.length === 0) && hasSecondFactor(each)
  return step.needs === 'all' ? step.steps.some(isCertain) : step.steps.every(isCertain)
}

/** A session keeps its levels for every client, so every flow in use counts. */
export function levelsOf(json: RealmJson, providers: readonly Provider[]): Level[] {
  const levelsIn = (step: Flow | Authenticator | undefined, flow: string): Level[] =>
    !step || 'id' in step
      ? []
      : [
          ...step.conditions
            .filter(({ id }) => id === 'conditional-level-of-authentication')
            .map(({ config }) => ({
              level: Number(config['loa-condition-level'] ?? 0),
              flow,
              subFlow: step.alias,
              maxAgeSeconds: Number(config['loa-max-age'] ?? DEFAULT_MAX_AGE_SECONDS),
              hasSecondFactor: hasSecondFactor(step),
            })),
          ...step.steps.flatMap((each) => levelsIn(each, flow)),
        ]
  return aliasesInUse(json, providers).flatMap((alias) => levelsIn(buildFlow(json, alias), alias))
}

/** Parses the attribute `acr.loa.map` of a realm or a client. */
export function levelsByAcrOf({ attributes }: RealmJson | ClientJson): Map<string, number> {
  const parsed = toClaimValue(attributes?.['acr.loa.map'], { 'jsonType.label': 'JSON' })
  return new Map(
    Object.entries(isObject(parsed) ? parsed : {}).map(([acr, level]) => [acr, Number(level)]),
  )
}

/** Returns the `acr` values that a client's token can have at a level. A client's own map wins. */
export function acrValuesOf(realm: RealmJson, client: ClientJson, level: number): string[] {
  const own = levelsByAcrOf(client)
  const names = [...(own.size > 0 ? own : levelsByAcrOf(realm))]
    .filter(([, each]) => each === level)
    .map(([acr]) => acr)
  return names.length > 0 ? names : [String(level)]
}

/** Returns the levels above an ordinary sign-in that a flow reaches, or that a map names. */
export function stepUpLevelsOf(json: RealmJson): number[] {
  const mapped = [json, ...(json.clients ?? [])].flatMap((owner) => [
    ...levelsByAcrOf(owner).values(),
  ])
  const levels = [...mapped, ...levelsOf(json, []).map(({ level }) => level)]
  return [...new Set(levels.filter((level) => Number.isInteger(level) && level > 1))].sort(
    (a, b) => a - b,
  )
}
