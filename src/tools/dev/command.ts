// `realmgate dev`: runs the user's app, or the service, on the test issuer or a temporary Keycloak.
import { existsSync } from 'node:fs'
import closeWithGrace from 'close-with-grace'
import { InputError } from '../../lib/text-file.js'
import { SHUTDOWN_TIMEOUT_MS } from '../../service/server.js'
import { readSettings, type Variables } from '../../service/settings.js'
import { chooseAdminPassword } from '../../testing/keycloak/launcher.js'
import { findFreePort } from '../../testing/keycloak/process.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { DEMO_AUDIENCE, DEMO_ISSUER } from '../cli/demo.js'
import { formatBanner, swaggerSignIn } from './banner.js'
import { inspectApp, sampleClientOf, type Inspection } from './inspection.js'
import { runWithReloading } from './reloader.js'
import { HOST, runApp, type AppToRun } from './run-app.js'
import { isOverridden, loadDevRealm, realmVariables } from './realm.js'
import { readVariables } from '../cli/environment.js'
import { printNote } from '../cli/terminal.js'
import { assertOneModule, parseModuleFlag } from '../cli/user-module.js'

export const command: Command = {
  help: `Usage: realmgate dev [--app <module> | --routes <module>] [--realm <file>] [--keycloak]

Runs your app, or the service, on a built-in test issuer. It needs no Keycloak, and listens on loopback only.
An edit reloads your code, while the issuer and its sign-ins carry on.

  --app <module>        Your own app: a module, in JavaScript or TypeScript, that exports a Fastify plugin
                        or a function that builds an instance. server.ts#build names an export
  --routes <module>     Your routes in the service, as for "serve". Default: the demo's routes
  --realm <file>        The realm file to run a harmless copy of. Default: the demo realm
  --realm-name <name>   The realm for KEYCLOAK_ISSUER, if the file has several. All of them run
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
    const { file } = parseModuleFlag(flags.app ?? flags.routes ?? '.')
    if (!existsSync(file)) throw new InputError(`${file} does not exist`)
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

    const adminPassword = isKeycloak ? await chooseAdminPassword() : undefined
    const running = await realm.start(port, adminPassword)
    const variables = realmVariables(realm, running.url)
    const overridden = applyVariables(inherited, {
      ...variables,
      HOST,
      PORT: String(port),
      PUBLIC_URL: appUrl,
    })
    const run: AppToRun = {
      app: flags.app,
      routes: flags.routes,
      port,
      issuers: realm.names.map((name) => running.realm(name).url),
      variables: { ...ownVariables, ...variables, PORT: String(port) },
      signIn: swaggerSignIn(realm, isKeycloak),
    }
    const kind = flags.app === undefined ? (flags.routes === undefined ? 'demo' : 'routes') : 'app'
    const clientId = sampleClientOf(realm.loginClients)?.id
    let hasBanner = false
    function onStart({ problems, sample }: Inspection): void {
      console.log(
        hasBanner
          ? `Reloaded at ${appUrl}.`
          : formatBanner({
              realm,
              issuers: run.issuers,
              appUrl,
              kind,
              adminPassword,
              sample,
              overridden,
            }),
      )
      hasBanner = true
      for (const { message, fix, code } of problems) {
        printNote(`warning: ${message}. ${fix} [${code}]`)
      }
      if (problems.length > 0 && flags.realm !== undefined) {
        printNote(`note: here, make such a change in ${flags.realm}, and start dev again.`)
      }
    }

    if (kind === 'demo') {
      onStart(await inspectApp(realm, clientId, await runApp(run, running.close)))
      return undefined
    }
    const message = { run, original: realm.original.json, copy: realm.copy.json, clientId }
    printNote(`Starting ${file}.`)
    const stopApp = await runWithReloading(file, message, onStart)
    closeWithGrace({ delay: SHUTDOWN_TIMEOUT_MS }, async ({ err }) => {
      if (err) console.error(err)
      await stopApp()
      await running.close()
    })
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
