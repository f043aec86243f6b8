// `npm run greetings`: starts the Greetings example app and a Keycloak with the example's realm.
import { spawn, type ChildProcess } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { startGreetingsKeycloak } from './greetings-keycloak.js'
import { EXAMPLE_FOLDER, installExample } from './install-example.js'
import type { KeycloakServer } from '../src/testing/keycloak/launcher.js'
import { exitOnSignals, findFreePort } from './servers/process.js'

/**
 * Keycloak's sessions outlast a restart, so the app's must too. Otherwise the page would show a
 * visitor with no Sign out button, and Sign in would enter the last user's account.
 */
function cookieSecretIn(dataFolder: string): string {
  const file = join(dataFolder, 'cookie-secret-v1')
  if (!existsSync(file)) writeFileSync(file, randomBytes(32).toString('hex'), { mode: 0o600 })
  return readFileSync(file, 'utf8')
}

let keycloak: KeycloakServer | undefined
let appProcess: ChildProcess | undefined
exitOnSignals(() => {
  appProcess?.kill()
  return keycloak?.stop()
})

try {
  const port = await findFreePort(Number(process.env.PORT ?? 3000))
  const appUrl = `http://localhost:${port}`
  installExample()
  const dataFolder = resolve(EXAMPLE_FOLDER, process.env.DATA_FOLDER || 'data')
  keycloak = await startGreetingsKeycloak(port, join(dataFolder, 'keycloak'))
  const appEnv = {
    KEYCLOAK_ISSUER: `${keycloak.url}/realms/greetings`,
    KEYCLOAK_CLIENT_SECRET: 'greetings-secret',
    COOKIE_SECRETS: cookieSecretIn(dataFolder),
  }
  appProcess = spawn(process.execPath, ['--import', 'tsx', 'src/server.ts'], {
    cwd: EXAMPLE_FOLDER,
    stdio: 'inherit',
    env: { ...process.env, ...appEnv, PORT: String(port), PUBLIC_URL: appUrl },
  })
  console.log(`
Greetings is starting at ${appUrl}. Ctrl-C stops it and Keycloak.
Sign in as acme-user, acme-admin, globex-user, globex-admin, freelancer or super-admin. Each password is the same as the username.
Accounts and greetings are kept in ${dataFolder}.
`)
  const [exitCode] = (await once(appProcess, 'exit')) as [number | null]
  await keycloak.stop()
  process.exit(exitCode ?? 1)
} catch (error) {
  console.error((error as Error).message)
  await keycloak?.stop()
  process.exit(1)
}
