// The matrix of `routes` has only those who have access as they are. Its notes name the others.
import { groupIntoColumns } from '../analysis/access-matrix.js'
import { listRoutes } from '../analysis/find-route.js'
import type { RealmTarget } from '../cli/realm-flags.js'
import { notesOn } from '../cli/realm-notes.js'
import { summarizeNames } from '../cli/terminal.js'
import { createObtainableFinder } from './obtainable.js'
import { describeSource } from './sources.js'

const MAX_NAMES_LENGTH = 400

export function notesOnMatrix(target: RealmTarget): string[] {
  const sources = target.simulations.flatMap((simulation) => {
    const findObtainable = createObtainableFinder(simulation)
    return groupIntoColumns(listRoutes(simulation.registration))
      .flatMap(({ policy }) => findObtainable(policy))
      .map(({ source }) => describeSource(source.kind, source.name))
  })
  const names = summarizeNames(
    ["the realm's administrators", ...new Set(sources)],
    MAX_NAMES_LENGTH,
  )
  return [
    ...notesOn(target),
    `Those who can obtain access are not shown: ${names}. "realmgate who" lists them for a route.`,
  ]
}
