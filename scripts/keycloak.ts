import { startKeycloak, type Keycloak } from './servers/keycloak.js'
import { exitOnSignals } from './servers/process.js'

let keycloak: Keycloak | undefined
exitOnSignals(() => keycloak?.stop())

try {
  const servicePort = process.env.PORT ?? '3000'
  keycloak = await startKeycloak({
    port: Number(process.env.KEYCLOAK_PORT ?? 8080),
    realmFiles: ['keycloak/demo-realm.json'],
    placeholders: (host) => ({
      REALMGATE_PORT: servicePort,
      REALMGATE_CALLBACK_URL: `http://${host}:${servicePort}`,
    }),
  })
  console.log(`
The console is at ${keycloak.url}/admin (admin / admin). Nothing is kept after Ctrl-C. Start the service with:

  KEYCLOAK_ISSUER=${keycloak.url}/realms/demo KEYCLOAK_AUDIENCE=demo-api KEYCLOAK_CLIENT_SECRET=demo-api-secret KEYCLOAK_WATCH=true npm start
`)
  // A container does not keep this process alive.
  setInterval(() => undefined, 60_000)
} catch (error) {
  console.error((error as Error).message)
  process.exit(1)
}
