// `realmgate dev`: runs the service (the standalone API behind `realmgate serve`) together with a
// test issuer that stands in for Keycloak.
import type { AddressInfo } from 'node:net'
import { runService } from '../service/server.js'
import { readSettings } from '../service/settings.js'
import { startIssuer, type TestIssuer } from '../testing/issuer.js'
import { parseCommandLine, type Command } from './command.js'
import { DEMO_AUDIENCE, DEMO_CLIENT, DEMO_PORT, DEMO_REALM_FILE, DEMO_USERS } from './demo.js'
import { readVariables } from './environment.js'

export const command: Command = {
  help: `Usage: realmgate dev

Runs the service on a built-in test issuer with the demo realm. It needs no Keycloak, and listens on loopback only.
It reads PORT, CORS_ORIGINS, LOG_LEVEL and METRICS_PORT, and ignores the other settings.`,

  async run(args) {
    parseCommandLine(args, {})
    const { PORT, CORS_ORIGINS, LOG_LEVEL, METRICS_PORT } = readVariables()
    const startIssuerOn = (port: number): Promise<TestIssuer> =>
      startIssuer({ realmFile: DEMO_REALM_FILE }, { port, hostname: 'localhost' })
    // Port 0 picks any free port. It is the fallback when the demo port is taken or is the API's.
    const issuer = await startIssuerOn(Number(PORT) === DEMO_PORT ? 0 : DEMO_PORT).catch(() =>
      startIssuerOn(0),
    )
    const settings = readSettings({
      PORT,
      CORS_ORIGINS,
      LOG_LEVEL,
      METRICS_PORT,
      KEYCLOAK_ISSUER: issuer.url,
      KEYCLOAK_INTERNAL_URL: issuer.url.replace('localhost', '127.0.0.1'),
      KEYCLOAK_AUDIENCE: DEMO_AUDIENCE,
    })
    const app = await runService({ settings, demoUsers: DEMO_USERS }, issuer.close)
    console.log(
      banner(`http://localhost:${(app.server.address() as AddressInfo).port}`, issuer.url),
    )
    return undefined
  },
}

const banner = (apiUrl: string, issuerUrl: string): string => `
Realmgate is running on a built-in TEST ISSUER. This is not Keycloak, and it is for development only.

  API      ${apiUrl}
  Docs     ${apiUrl}/docs
  Issuer   ${issuerUrl}
  Users    ${DEMO_USERS.join(', ')} (the password is the name)

Paste these into another terminal. The token request works against Keycloak too.

curl ${apiUrl}/something
TOKEN=$(curl -s ${issuerUrl}/protocol/openid-connect/token -d grant_type=password -d client_id=${DEMO_CLIENT} -d username=admin -d password=admin | cut -d '"' -f 4)
curl -H "Authorization: Bearer $TOKEN" ${apiUrl}/admin/something
curl -H "Authorization: Bearer $TOKEN" ${apiUrl}/super-admin/something
`
