import { maxHeaderSize } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { PermissionChecker } from './freshness/permission-checker.js'
import type { Authenticator } from './http/authenticator.js'
import type { RouteTable } from './http/route-table.js'
import type { RealmRegistry } from './keycloak/realms/registry.js'
import type { Scheduler } from './keycloak/scheduler/scheduler.js'
import type { Settings } from './options.js'
import type { Revocations } from './freshness/logout/revocations.js'
import type { Warnings } from './warnings.js'
import type { WatchManager } from './freshness/watch/watch-manager.js'

/** The workings of one registration of the plugin. The browser plugin and the command-line tools use these, and so cannot disagree with it. */
export interface Registration {
  readonly app: FastifyInstance
  readonly settings: Settings
  readonly realms: RealmRegistry
  readonly scheduler: Scheduler
  readonly watches: WatchManager
  readonly revocations: Revocations
  readonly authenticator: Authenticator
  readonly permissions: PermissionChecker
  readonly table: RouteTable
  readonly warnings: Warnings
}

/** Told of each registration in an app. Such an app fetches no keys unless a token asks for them. */
export type Inspector = (registration: Registration) => void

const REGISTRATION = Symbol('realmgate.registration')
const INSPECTOR = Symbol('realmgate.inspector')

type Scope = FastifyInstance & { [REGISTRATION]?: Registration; [INSPECTOR]?: Inspector }

export const saveRegistration = (registration: Registration): void =>
  void registration.app.decorate(REGISTRATION, registration)

/** The registration that guards this scope: its own, or a parent's. */
export const registrationOf = (scope: Scope | undefined): Registration | undefined =>
  scope?.[REGISTRATION]

/** The extension point of the tools. Call it before the app loads its plugins. */
export const attachInspector = (app: FastifyInstance, inspector: Inspector): void =>
  void app.decorate(INSPECTOR, inspector)

export const inspectorOf = (scope: Scope): Inspector | undefined => scope[INSPECTOR]

export const headerLimitOf = ({ server }: FastifyInstance): number =>
  (server as { maxHeaderSize?: number }).maxHeaderSize ?? maxHeaderSize
