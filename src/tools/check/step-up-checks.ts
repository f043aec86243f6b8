// Checks that the realm can meet each route's step-up, and only with a recent second factor.
import { show } from '../../lib/show.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import { requirementsFor } from '../analysis/route-needs.js'
import type { Simulation } from '../analysis/simulation.js'
import { createStepUpFinder, nameOfLevel, stepUpsOf, type StepUp } from '../analysis/step-up.js'

export function checkStepUp(simulation: Simulation): Problem[] {
  const clients = simulation.callingClients()
  const waysOf = createStepUpFinder(simulation.realmModel)
  // Each step-up is reported for the first route that has it.
  const stepUps = new Map<string, StepUp & { route: string }>()
  for (const { route, requirements } of requirementsFor(
    simulation.registration,
    simulation.trustedRealm,
  ).reverse()) {
    for (const { acr, maxAgeSeconds } of stepUpsOf(requirements)) {
      stepUps.set(JSON.stringify([acr, maxAgeSeconds]), { acr, maxAgeSeconds, route })
    }
  }
  return [...stepUps.values()].flatMap(({ route, ...stepUp }) => {
    const { acr, maxAgeSeconds = Infinity } = stepUp
    const ways = clients.flatMap((client) => waysOf(client, stepUp))
    if (acr && clients.length > 0 && !ways.some(({ claim }) => claim === 'acr')) {
      return error(
        'acr_unreachable',
        `${route} needs the acr ${acr.map(show).join(' or ')}, which no flow reaches`,
        'Map it to a level under Realm settings > General > ACR to LoA Mapping, and give the browser flow a sub-flow with that level. Each client also needs the client scope "acr".',
      )
    }
    return ways.flatMap(({ level, isOverride, cause }) => {
      if (level && level.maxAgeSeconds > maxAgeSeconds) {
        return error(
          'acr_outlasts_max_age',
          `${route} needs a step-up within ${maxAgeSeconds} s, but Keycloak remembers ${nameOfLevel(level)} for ${level.maxAgeSeconds} s`,
          `A sign-in by password alone then meets it. Under Authentication > Flows, set the Max Age of ${show(level.subFlow)} to 0.`,
        )
      }
      if (!isOverride && level?.hasSecondFactor !== false) return []
      return warning(
        'step_up_weak',
        `${route} can be called without its step-up, since ${level?.hasSecondFactor === false ? `${nameOfLevel(level)} needs no second factor` : cause}`,
        "Let only the realm's ACR to LoA mapping decide the claim, and require a second factor at that level.",
      )
    })
  })
}
