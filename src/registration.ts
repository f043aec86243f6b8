import { maxHeaderSize } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { Gate } from './http/gate.js'
import type { Realms } from './keycloak/realms.js'
import type { Settings } from './options.js'
import type { Revocations } from './revocation/revocations.js'
import type { Verifier } from './token/verifier.js'
import type { Warnings } from './warnings.js'

/** The workings of one registration of the plugin. The browser plugin and the command-line tools use these, and so cannot disagree with it. */
export interface Registration {
  readonly app: FastifyInstance
  readonly settings: Settings
  readonly realms: Realms
  readonly verifier: Verifier
  readonly revocations: Revocations
  readonly gate: Gate
  readonly warnings: Warnings
}

const registrations = new WeakMap<FastifyInstance, Registration>()
let inspector: ((registration: Registration) => void) | undefined

/** From now on this process only inspects apps. It finds registrations in any scope of an app that it did not build. */
export function inspectRegistrations(receive: (registration: Registration) => void): void {
  inspector = receive
}

/** Gives whether the app is only being inspected, so that keys need not be fetched unless a token asks for them. */
export function announce(registration: Registration): { inspected: boolean } {
  registrations.set(registration.app, registration)
  inspector?.(registration)
  return { inspected: inspector !== undefined }
}

/** The registration of just this scope, not of a parent. */
export const registrationIn = (scope: FastifyInstance): Registration | undefined => registrations.get(scope)

export const headerLimitOf = ({ server }: FastifyInstance): number => (server as { maxHeaderSize?: number }).maxHeaderSize ?? maxHeaderSize
