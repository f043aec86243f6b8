// `realmgate dev`: runs the user's app, or the service, on the test issuer or a temporary Keycloak.
import closeWithGrace from 'close-with-grace'
import type { FastifyInstance } from 'fastify'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { listen, runService, SHUTDOWN_TIMEOUT_MS } from '../../service/server.js'
import { readSettings, type Variables } from '../../service/settings.js'
import { findFreePort } from '../../testing/keycloak/process.js'
import type { TestRealm } from '../../testing/test-realm.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { DEMO_AUDIENCE, DEMO_ISSUER } from '../cli/demo.js'
import { formatBanner, swaggerSignIn } from './banner.js'
import { inspectApp } from './inspection.js'
import { isOverridden, loadDevRealm, realmVariables } from './realm.js'
import { readVariables } from '../cli/environment.js'
import { printNote } from '../cli/terminal.js'
import { assertOneModule, bootApp, loadRoutes, reportingFailureOf } from '../cli/user-module.js'

const HOST = '127.0.0.1'

export const command: Command = {
  help: `Usage: realmgate dev [--app <module> | --routes <module>] [--realm <file>] [--keycloak]

Runs your app, or the service, on a built-in test issuer. It needs no Keycloak, and listens on loopback only.

  --app <module>        Your own app: a module whose default export is a Fastify plugin,
                        or a function that builds an instance
  --routes <module>     Your routes in the service, as for "serve". Default: the demo's routes
  --realm <file>        The realm file to run a harmless copy of. Default: the demo realm
  --realm-name <name>   Which realm of the file to use, if it has several
  --audience <id>       The API's client. Default: the most common audience of the realm's tokens
  --keycloak            Use a real Keycloak, in Docker or with Java, instead of the test issuer

It reads PORT and KEYCLOAK_PORT, and for the service also CORS_ORIGINS, LOG_LEVEL and METRICS_PORT.
It sets KEYCLOAK_ISSUER, KEYCLOAK_INTERNAL_URL, KEYCLOAK_AUDIENCE, KEYCLOAK_CLIENT_SECRET, KEYCLOAK_WATCH and PUBLIC_URL
for your code, and empties REDIS_URL and the other KEYCLOAK_ variables.`,

  async run(args) {
    const { values: flags } = parseCommandLine(args, {
      app: { type: 'string' },
      routes: { type: 'string' },
      realm: { type: 'string' },
      'realm-name': { type: 'string' },
      audience: { type: 'string' },
      keycloak: { type: 'boolean' },
    })
    assertOneModule(flags)
    const inherited = { ...readVariables() }
    const realm = loadDevRealm(flags, inherited)
    if (realm.audience === undefined && flags.app === undefined) {
      throw new InputError(
        `no client of ${flags.realm} puts an audience in its tokens. Give one an Audience mapper for the API's client`,
      )
    }
    const { PORT, CORS_ORIGINS, LOG_LEVEL, METRICS_PORT } = inherited
    const ownVariables = { PORT, CORS_ORIGINS, LOG_LEVEL, METRICS_PORT }
    // The port is checked before a Keycloak is started, which takes a while.
    const wantedPort = readSettings({
      PORT,
      KEYCLOAK_ISSUER: DEMO_ISSUER,
      KEYCLOAK_AUDIENCE: DEMO_AUDIENCE,
    }).PORT
    const port = await findFreePort(wantedPort).catch(() => {
      throw new InputError(`PORT ${wantedPort} is in use on ${HOST}`)
    })
    const appUrl = `http://localhost:${port}`
    const isKeycloak = flags.keycloak === true

    const running = await realm.start(port)
    const variables = realmVariables(realm, running.url)
    const overridden = applyVariables(inherited, {
      ...variables,
      HOST,
      PORT: String(port),
      PUBLIC_URL: appUrl,
    })
    let scopes: FastifyInstance[]
    if (flags.app === undefined) {
      const options = {
        settings: readSettings({ ...ownVariables, ...variables, PORT: String(port) }),
        routes: await loadRoutes(flags.routes),
        dev: swaggerSignIn(realm, isKeycloak),
      }
      scopes = [await reportingFailureOf(flags.routes, () => runService(options, running.close))]
    } else scopes = await runApp(flags.app, port, running)
    const { problems, sample } = await inspectApp(realm, scopes)

    const kind = flags.app === undefined ? (flags.routes === undefined ? 'demo' : 'routes') : 'app'
    console.log(
      formatBanner({ realm, issuer: running.url, appUrl, kind, isKeycloak, sample, overridden }),
    )
    for (const { message, fix, code } of problems) {
      printNote(`warning: ${message}. ${fix} [${code}]`)
    }
    return undefined
  },
}

/**
 * Sets the environment of the user's code, and returns the names of the variables that were
 * overridden. Those are emptied and not removed, because the app's own dotenv would restore them.
 */
function applyVariables(inherited: Variables, own: Variables): string[] {
  const names = Object.keys(inherited).filter((name) => isOverridden(name) && inherited[name])
  const defined = Object.entries(own).filter(([, value]) => value !== undefined)
  Object.assign(
    process.env,
    inherited,
    Object.fromEntries([...names.map((name) => [name, '']), ...defined]),
  )
  return names.filter((name) => process.env[name] !== inherited[name])
}

/**
 * Runs the user's app until the process gets a stop signal, and returns the scopes that have the
 * plugin.
 */
async function runApp(path: string, port: number, realm: TestRealm): Promise<FastifyInstance[]> {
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
  // An app with only tenants names no issuer until a token comes.
  const issuers = plugins.flatMap((plugin) => plugin.status().realms.map(({ issuer }) => issuer))
  if (issuers.length > 0 && !issuers.includes(realm.url)) {
    throw new InputError(
      `${path} trusts ${show(issuers)}, and not ${realm.url}. Have it read the issuer from process.env.KEYCLOAK_ISSUER`,
    )
  }
  if (!app.server.listening) await listen(app, HOST, port, 'PORT')
  closeWithGrace({ delay: SHUTDOWN_TIMEOUT_MS }, async ({ err }) => {
    if (err) console.error(err)
    // A browser's open connection must not delay a restart.
    app.server.closeAllConnections()
    await app.close()
    await realm.close()
  })
  return guarded.filter(({ server }) => server === app.server)
}
