import { maxHeaderSize } from 'node:http'
import type { FastifyInstance } from 'fastify'
import type { Introspector } from './freshness/introspector.js'
import type { PermissionChecker } from './freshness/permission-checker.js'
import type { Authenticator } from './http/authenticator.js'
import type { Authorizer } from './http/authorizer.js'
import type { RouteTable } from './http/route-table.js'
import type { StatusReporter } from './http/status.js'
import type { KeycloakClient } from './keycloak/client/client.js'
import type { RealmRegistry } from './keycloak/realms/registry.js'
import type { Scheduler } from './keycloak/scheduler/scheduler.js'
import type { Settings } from './options.js'
import type { Revocations } from './freshness/logout/revocations.js'
import type { Warnings } from './warnings.js'
import type { Watches } from './freshness/watches.js'

/**
 * The components that one `app.register` call of the plugin creates. The browser plugin and the CLI
 * tools use these same instances, so their decisions always match the plugin's.
 */
export interface PluginRegistration {
  readonly app: FastifyInstance
  readonly settings: Settings
  readonly realms: RealmRegistry
  readonly scheduler: Scheduler
  readonly watches: Watches
  readonly revocations: Revocations
  readonly introspector: Introspector
  readonly permissionChecker: PermissionChecker
  readonly authenticator: Authenticator
  readonly authorizer: Authorizer
  readonly routeTable: RouteTable
  readonly warnings: Warnings
  readonly statusReporter: StatusReporter
  /** The browser plugin adds its client here, so that the CLI can check it against the realm. */
  readonly browserClients: BrowserClient[]
}

/** The Keycloak client through which the browser plugin signs users in. */
export interface BrowserClient {
  readonly client: KeycloakClient
  readonly redirectUri: string
  readonly scopes: readonly string[]
  readonly pushedAuthorization: boolean
  readonly rpInitiatedLogout: boolean
}

/**
 * A callback through which a CLI tool receives each registration in an app.
 *
 * Normally the plugin fetches the realms' signing keys at startup and begins to poll events. With
 * an inspector, the plugin does neither, and fetches keys only when a token needs them.
 */
export type Inspector = (registration: PluginRegistration) => void

const REGISTRATION = Symbol('realmgate.registration')
const INSPECTOR = Symbol('realmgate.inspector')

type Scope = FastifyInstance & { [REGISTRATION]?: PluginRegistration; [INSPECTOR]?: Inspector }

/** Stores the registration on its Fastify scope, where `registrationOf` finds it. */
export const saveRegistration = (registration: PluginRegistration): void => {
  registration.app.decorate(REGISTRATION, registration)
}

/**
 * Returns the registration that protects a Fastify scope. A scope can inherit its parent's
 * registration.
 */
export const registrationOf = (scope: Scope | undefined): PluginRegistration | undefined =>
  scope?.[REGISTRATION]

/** Lets a CLI tool inspect the app. Call this before the app loads its plugins. */
export const attachInspector = (app: FastifyInstance, inspector: Inspector): void => {
  app.decorate(INSPECTOR, inspector)
}

export const inspectorOf = (scope: Scope): Inspector | undefined => scope[INSPECTOR]

/** Returns the server's size limit for request headers, in bytes. */
export const maxHeaderSizeOf = ({ server }: FastifyInstance): number =>
  (server as { maxHeaderSize?: number }).maxHeaderSize ?? maxHeaderSize
