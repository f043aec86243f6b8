// Reads the authentication flows that a live realm runs, into the form of a realm file.
import { isObject } from '../../lib/json.js'
import { aliasesInUse } from '../model/flows.js'
import { buildProviders } from '../model/providers.js'
import type { FlowJson, RealmJson } from '../model/representation.js'
import { encodeName, type AdminReader } from './admin-reader.js'

type Flows = Required<Pick<RealmJson, 'authenticationFlows' | 'authenticatorConfig'>>

/** Keycloak lists a flow's steps and those of its sub-flows in one list, each with its depth. */
interface Execution {
  readonly level: number
  readonly requirement: string
  readonly providerId?: string
  readonly authenticationFlow?: boolean
  /** For a sub-flow, its alias. */
  readonly displayName: string
  readonly authenticationConfig?: string
}

export async function readFlows(reader: AdminReader, json: RealmJson): Promise<Flows> {
  const topLevel = (await reader.list('/authentication/flows')) as FlowJson[]
  const aliases = aliasesInUse({ ...json, authenticationFlows: topLevel }, buildProviders(json, []))
  const result: Flows = { authenticationFlows: [], authenticatorConfig: [] }

  async function readConfig(id: string): Promise<string> {
    const { alias, config } = await reader.get(`/authentication/config/${encodeURIComponent(id)}`)
    // Older versions let two configs have one alias.
    const isTaken = result.authenticatorConfig.some((each) => each.alias === alias)
    const name = isTaken || typeof alias !== 'string' ? id : alias
    result.authenticatorConfig.push({ alias: name, config: isObject(config) ? config : {} })
    return name
  }
  for (const alias of aliases) {
    const executions = await reader.list(`/authentication/flows/${encodeName(alias)}/executions`)
    const top = {
      ...topLevel.find((flow) => flow.alias === alias),
      alias,
      authenticationExecutions: [],
    }
    const parents: FlowJson[] = [top]
    result.authenticationFlows.push(top)
    for (const execution of executions as unknown as Execution[]) {
      const {
        level,
        requirement,
        providerId,
        authenticationFlow,
        displayName,
        authenticationConfig,
      } = execution
      parents[level]?.authenticationExecutions?.push({
        requirement,
        authenticator: providerId,
        flowAlias: authenticationFlow ? displayName : undefined,
        authenticatorConfig: authenticationConfig && (await readConfig(authenticationConfig)),
      })
      if (!authenticationFlow) continue
      const subFlow = {
        alias: displayName,
        providerId: providerId ? 'form-flow' : 'basic-flow',
        authenticationExecutions: [],
      }
      parents[level + 1] = subFlow
      result.authenticationFlows.push(subFlow)
    }
  }
  return result
}
