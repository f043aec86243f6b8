// Writes the authentication flows that a realm runs, except those that Keycloak creates by itself.
import { sortedByJson, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import { digestOf } from '../model/configs.js'
import {
  aliasesInUse,
  authenticatorConfigOf,
  describeBuiltInFlow,
  describeFlow,
  findFlow,
  FLOW_BINDINGS,
  flowUsesOf,
  type FlowBinding,
} from '../model/flows.js'
import type { Provider } from '../model/providers.js'
import type { ClientJson, FlowJson, RealmJson } from '../model/representation.js'

/** A client names its own flows only by id, so one is derived from the alias. */
const idOf = (alias: string | undefined): string => digestOf(['flow', alias])

const overridesOf = (json: RealmJson, client: ClientJson): Array<[string, string | undefined]> =>
  Object.entries(client.enabled === false ? {} : (client.authenticationFlowBindingOverrides ?? {}))
    .flatMap(([binding, id]) =>
      toList(json.authenticationFlows)
        .filter((flow) => id && flow.id === id)
        .map(({ alias }): [string, string | undefined] => [binding, alias]),
    )
    .sort()

export function exportFlowOverrides(json: RealmJson, client: ClientJson): Json | undefined {
  const overrides = overridesOf(json, client).map(
    ([binding, alias]) => [binding, idOf(alias)] as const,
  )
  return overrides.length > 0 ? Object.fromEntries(overrides) : undefined
}

export function exportFlows(json: RealmJson, providers: readonly Provider[]): Json {
  const overriding = toList(json.clients).flatMap((client) =>
    overridesOf(json, client).map(([, alias]) => alias),
  )
  const aliases = new Set(
    aliasesInUse(json, providers).filter(
      (alias) =>
        overriding.includes(alias) || describeFlow(json, alias) !== describeBuiltInFlow(alias),
    ),
  )
  const flows: FlowJson[] = []
  // Iterating over a Set also visits the sub-flows that are added on the way.
  for (const alias of aliases) {
    for (const flow of toList(findFlow(json, alias))) {
      flows.push(flow)
      for (const { flowAlias } of toList(flow.authenticationExecutions)) {
        if (flowAlias) aliases.add(flowAlias)
      }
    }
  }
  if (flows.length === 0) return {}
  const configs = new Set(
    flows.flatMap((flow) =>
      toList(flow.authenticationExecutions).flatMap((each) => each.authenticatorConfig ?? []),
    ),
  )
  const bindings = flowUsesOf(json, providers).map(({ binding }) => binding)
  return {
    ...Object.fromEntries(
      (Object.keys(FLOW_BINDINGS) as FlowBinding[])
        .filter((binding) => bindings.includes(binding) && aliases.has(json[binding] ?? ''))
        .map((binding) => [binding, json[binding]]),
    ),
    authenticationFlows: sortedByJson(
      flows.map(({ alias, providerId, topLevel, authenticationExecutions }) => ({
        alias,
        id: overriding.includes(alias) ? idOf(alias) : undefined,
        providerId,
        topLevel: topLevel === true,
        authenticationExecutions: toList(authenticationExecutions)
          .toSorted((a, b) => (a.priority ?? 0) - (b.priority ?? 0))
          .map(({ authenticator, flowAlias, authenticatorConfig, requirement }, index) => ({
            authenticator,
            flowAlias,
            authenticatorFlow: flowAlias === undefined ? undefined : true,
            authenticatorConfig,
            requirement,
            priority: (index + 1) * 10,
          })),
      })),
    ),
    authenticatorConfig: [...configs]
      .sort()
      .map((alias) => ({ alias, config: authenticatorConfigOf(json, alias) })),
  }
}
