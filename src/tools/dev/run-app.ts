// Boots the user's code, or the demo, for `realmgate dev`, and keeps it running until a stop signal.
import closeWithGrace from 'close-with-grace'
import type { FastifyInstance } from 'fastify'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { registrationOf } from '../../registration.js'
import type { DevSignIn } from '../../service/docs.js'
import { listen, runService, SHUTDOWN_TIMEOUT_MS } from '../../service/server.js'
import { readSettings, type Variables } from '../../service/settings.js'
import { bootApp, loadRoutes, reportingFailureOf } from '../cli/user-module.js'

export const HOST = '127.0.0.1'

export interface AppToRun {
  readonly app: string | undefined
  readonly routes: string | undefined
  readonly port: number
  /** The issuers of the realms that are running. */
  readonly issuers: readonly string[]
  /** For the service. */
  readonly variables: Variables
  readonly signIn: DevSignIn
}

/** Resolves to the scopes that have the plugin. */
export async function runApp(
  run: AppToRun,
  onClose?: () => Promise<void>,
): Promise<FastifyInstance[]> {
  if (run.app !== undefined) return runOwnApp(run.app, run)
  const options = {
    settings: readSettings(run.variables),
    routes: await loadRoutes(run.routes),
    dev: run.signIn,
  }
  return [await reportingFailureOf(run.routes, () => runService(options, onClose))]
}

async function runOwnApp(
  path: string,
  { port, issuers: running }: AppToRun,
): Promise<FastifyInstance[]> {
  const scopes: FastifyInstance[] = []
  const collectScopes = (root: FastifyInstance): void => {
    scopes.push(root)
    root.addHook('onRegister', (scope) => void scopes.push(scope))
  }
  const app = await bootApp(path, collectScopes, { logger: true })
  const guarded = scopes.filter((scope) => scope.hasDecorator('realmgate'))
  if (guarded.length === 0) {
    throw new InputError(
      `${path} does not register fastify-realmgate. If it has only routes, pass it as --routes`,
    )
  }
  if (guarded.every(({ server }) => server !== app.server)) {
    throw new InputError(`${path} must return the Fastify instance that it builds`)
  }
  const plugins = [...new Set(guarded.map(({ realmgate }) => realmgate))]
  const issuers = plugins.flatMap((plugin) => plugin.status().realms.map(({ issuer }) => issuer))
  const tenantUrls = guarded.flatMap(
    (scope) => registrationOf(scope)?.settings.tenants?.baseUrl ?? [],
  )
  const trusted = [...new Set([...issuers, ...tenantUrls])]
  const isRunning = (url: string): boolean =>
    running.some((issuer) => issuer === url || issuer.startsWith(`${url}/realms/`))
  // An app with its own copy of the package does not show its tenants.
  if (trusted.length > 0 && !trusted.some(isRunning)) {
    throw new InputError(
      `${path} trusts ${show(trusted)}, and not ${running[0]}. ${issuers.length > 0 ? 'Have it read the issuer from process.env.KEYCLOAK_ISSUER' : 'Give it tenants.baseUrl as new URL(process.env.KEYCLOAK_ISSUER).origin'}`,
    )
  }
  if (!app.server.listening) await listen(app, HOST, port, 'PORT')
  closeWithGrace({ delay: SHUTDOWN_TIMEOUT_MS }, async ({ err }) => {
    if (err) console.error(err)
    // A browser's open connection must not delay a restart.
    app.server.closeAllConnections()
    await app.close()
  })
  return guarded.filter(({ server }) => server === app.server)
}
