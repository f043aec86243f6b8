import { spawn, type ChildProcess } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { EXAMPLE, installExample } from './install-example.js'
import { startKeycloak, type Keycloak } from './servers/keycloak.js'
import { exitOnSignals, freePort } from './servers/process.js'

let keycloak: Keycloak | undefined
let app: ChildProcess | undefined
exitOnSignals(() => (app?.kill(), keycloak?.stop()))

try {
  const port = await freePort(Number(process.env.PORT ?? 3000))
  const url = `http://localhost:${port}`
  installExample()
  keycloak = await startKeycloak({
    port: Number(process.env.KEYCLOAK_PORT ?? 8080),
    realmFiles: [`${EXAMPLE}/greetings-realm.json`],
    placeholders: (host) => ({
      GREETINGS_URL: url,
      REALMGATE_CALLBACK_URL: `http://${host}:${port}`,
    }),
  })
  const settings = {
    KEYCLOAK_ISSUER: `${keycloak.url}/realms/greetings`,
    KEYCLOAK_CLIENT_SECRET: 'greetings-secret',
    COOKIE_SECRETS: randomBytes(32).toString('hex'),
  }
  app = spawn(process.execPath, ['--import', 'tsx', 'src/server.ts'], {
    cwd: EXAMPLE,
    stdio: 'inherit',
    env: { ...process.env, ...settings, PORT: String(port), PUBLIC_URL: url },
  })
  console.log(`
Greetings is starting at ${url}. Ctrl-C stops it and Keycloak.
Sign in as acme-user, acme-admin, globex-user, globex-admin, freelancer or super-admin. The password is the name.
`)
  const [exitCode] = (await once(app, 'exit')) as [number | null]
  await keycloak.stop()
  process.exit(exitCode ?? 1)
} catch (error) {
  console.error((error as Error).message)
  process.exit(1)
}
