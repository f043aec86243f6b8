import type { FastifyInstance } from 'fastify'
import type { Gate } from './http/gate.js'
import type { Realms } from './keycloak/realms.js'
import type { Settings } from './options.js'
import type { Verifier } from './token/verifier.js'

/** The workings of one registration of the plugin. The command-line tools ask these, and so cannot disagree with the server. */
export interface Registration {
  readonly app: FastifyInstance
  readonly settings: Settings
  readonly realms: Realms
  readonly verifier: Verifier
  readonly gate: Gate
}

let inspector: ((registration: Registration) => void) | undefined

/** From now on this process only inspects apps. It finds registrations in any scope of an app that it did not build. */
export function inspectRegistrations(receive: (registration: Registration) => void): void {
  inspector = receive
}

/** Whether the registration is only being inspected, so that keys need not be fetched unless a token asks for them. */
export function handToInspector(registration: Registration): boolean {
  inspector?.(registration)
  return inspector !== undefined
}
