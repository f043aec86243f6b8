// `npm run keycloak`: runs a Keycloak with the demo realm until Ctrl-C.
import { launchKeycloak, type KeycloakServer } from '../src/testing/keycloak/launcher.js'
import { SHARED_KEYCLOAK } from './test/shared-keycloak.js'
import { exitOnSignals } from './servers/process.js'

let keycloak: KeycloakServer | undefined
exitOnSignals(() => keycloak?.stop())

try {
  // The port of the service, which is the standalone API that `npm start` runs. The demo realm has
  // URLs that point to the service. Keycloak reaches this machine at `callbackHost`.
  const servicePort = process.env.PORT ?? '3000'
  keycloak = await launchKeycloak({
    port: Number(process.env.KEYCLOAK_PORT ?? 8080),
    // The tests can use this server too.
    ...SHARED_KEYCLOAK,
    placeholders: (callbackHost) => ({
      REALMGATE_PORT: servicePort,
      REALMGATE_CALLBACK_URL: `http://${callbackHost}:${servicePort}`,
    }),
  })
  console.log(`
The console is at ${keycloak.url}/admin (admin / admin). Ctrl-C stops Keycloak and discards its data. Start the service with:

  KEYCLOAK_ISSUER=${keycloak.url}/realms/demo KEYCLOAK_AUDIENCE=demo-api KEYCLOAK_CLIENT_SECRET=demo-api-secret KEYCLOAK_WATCH=true npm start
`)
  // Unlike a child process, a container does not keep the event loop alive, so a timer must.
  setInterval(() => undefined, 60_000)
} catch (error) {
  console.error((error as Error).message)
  process.exit(1)
}
