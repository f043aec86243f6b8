// Finds the ways in which a client's tokens can meet a route's `acr` and `maxAgeSeconds`.
import type { Requirement } from '../../access/requirement.js'
import { memoize } from '../../lib/memoize.js'
import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import { acrValuesOf, levelsByAcrOf, levelsOf, type Level } from '../../realm/model/levels.js'
import type { RealmModel } from '../../realm/model/model.js'
import { activeMappersOf } from '../../realm/model/token-simulation.js'

export type StepUp = Pick<Requirement, 'acr' | 'maxAgeSeconds'>

export interface StepUpWay {
  readonly claim: 'acr' | 'auth_time'
  /** The sub-flow that must be passed. `undefined` means that any sign-in will do. */
  readonly level: Level | undefined
  /** Whether a mapper, or the client's own ACR to LoA mapping, overrides what the realm would give. */
  readonly isOverride: boolean
  /** The setting that provides this way. */
  readonly cause: string
}

/** All of a route's requirements apply, so the `maxAgeSeconds` of one also holds for another's `acr`. */
export function stepUpsOf(requirements: readonly Requirement[], outer: StepUp = {}): StepUp[] {
  const all = [outer, ...requirements]
  const limits = all.flatMap(({ maxAgeSeconds }) => maxAgeSeconds ?? [])
  const maxAgeSeconds = limits.length > 0 ? Math.min(...limits) : undefined
  const stepUps = all.flatMap(({ acr }): StepUp[] => (acr ? [{ acr, maxAgeSeconds }] : []))
  const [first = { maxAgeSeconds }] = stepUps
  return [
    ...(stepUps.length === 0 && maxAgeSeconds !== undefined ? [first] : stepUps),
    ...requirements.flatMap(({ anyOf = [] }) =>
      anyOf.flatMap((choice) => stepUpsOf([choice], first)),
    ),
  ]
}

/** Level 0 is single sign-on, and level 1 an ordinary sign-in by any grant. */
const ORDINARY_LEVELS = [0, 1]

export const createStepUpFinder = (
  realm: RealmModel,
): ((client: Client, stepUp: StepUp) => StepUpWay[]) => {
  const levels = levelsOf(realm.json, realm.providers).filter(({ level }) => level > 1)
  const mappersOf = memoize(activeMappersOf)

  return (client, { acr = [], maxAgeSeconds }) => {
    const byMappers = mappersOf(client).flatMap(
      ({ name, protocolMapper, config = {} }): StepUpWay[] => {
        const { 'claim.name': claim, 'claim.value': value = '' } = config
        const isHardcoded = protocolMapper === 'oidc-hardcoded-claim-mapper'
        const writes =
          claim === 'acr'
            ? acr.length > 0 && (!isHardcoded || acr.includes(value))
            : claim === 'auth_time' &&
              maxAgeSeconds !== undefined &&
              config['user.session.note'] !== 'AUTH_TIME'
        if (!writes) return []
        const cause = `the mapper ${show(name)} ${isHardcoded ? `sets ${claim} to ${value}` : `writes ${claim}`}`
        return [{ claim: claim as StepUpWay['claim'], level: undefined, isOverride: true, cause }]
      },
    )
    if (!mappersOf(client).some(({ protocolMapper }) => protocolMapper === 'oidc-acr-mapper')) {
      return byMappers
    }

    const hasOwnMap = levelsByAcrOf(client.json).size > 0
    const waysAt = (number: number, level?: Level): StepUpWay[] =>
      acrValuesOf(realm.json, client.json, number)
        .filter((value) => acr.includes(value))
        .map((value) => ({
          claim: 'acr',
          level,
          isOverride: number < (levelsByAcrOf(realm.json).get(value) ?? number),
          cause: `${hasOwnMap ? `the client ${client.id}` : 'the realm'} maps ${value} to level ${number}`,
        }))
    return [
      ...byMappers,
      ...ORDINARY_LEVELS.flatMap((number) => waysAt(number)),
      ...(client.signsUsersIn ? levels : []).flatMap((level) => waysAt(level.level, level)),
    ]
  }
}

export const nameOfLevel = ({ level, flow }: Level): string =>
  `level ${level} of the flow ${show(flow)}`
