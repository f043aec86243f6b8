// `realmgate serve`: runs the service.
import { runService } from '../service/server.js'
import { readSettings } from '../service/settings.js'
import { parseCommandLine, type Command } from './cli/command.js'
import { readCredentialFile } from './cli/credential-file.js'
import { readVariables } from './cli/environment.js'
import { loadRoutes, reportingFailureOf } from './cli/user-module.js'

export const command: Command = {
  help: `Usage: realmgate serve [--routes <module>]

Runs the service: your routes or the demo's, with logs, probes, metrics, OpenAPI and a graceful shutdown.

  --routes <module>        A module whose default export is a Fastify plugin with your routes.
                           It may also export "rules"

Settings come from the environment, and from .env in this folder.

  KEYCLOAK_ISSUER          The realm's URL as it appears in tokens (required)
  KEYCLOAK_AUDIENCE        The client id of this API (required)
  KEYCLOAK_AUTHORIZED_PARTIES
                           The clients whose tokens are accepted, separated by commas
  KEYCLOAK_INTERNAL_URL    The realm's URL as this server reaches it
  KEYCLOAK_PROXY_URL       An outbound proxy for all calls to Keycloak
  KEYCLOAK_CLIENT_SECRET   The secret of this API's client, for introspection. Or one of these files,
                           which are read again when they change:
    KEYCLOAK_CLIENT_SECRET_FILE     Secrets to try in order, one on each line
    KEYCLOAK_CLIENT_KEY_FILE        A private key, as PEM or a JWK
    KEYCLOAK_CLIENT_ASSERTION_FILE  A JWT, such as a Kubernetes service account's
  KEYCLOAK_LOGOUT_CLIENTS  The login clients whose logouts revoke tokens, separated by commas
  KEYCLOAK_WATCH           true: poll the realm's events, so that changes apply within seconds
  REDIS_URL                Share logouts and DPoP proofs between replicas
  PUBLIC_URL               This API's public URL, for DPoP and metadata
  PORT, HOST               Where to listen (default: 3000, 127.0.0.1)
  CORS_ORIGINS             Origins that browsers may call from, separated by commas
  LOG_LEVEL                trace, debug, info, warn, error, fatal or silent (default: info)
  METRICS_PORT             Serve Prometheus metrics on this port`,

  async run(args) {
    const { routes: path } = parseCommandLine(args, { routes: { type: 'string' } }).values
    const variables = readVariables()
    const settings = readSettings(variables)
    const fileCredential = readCredentialFile(settings)
    // The user's routes may have settings of their own in `.env`.
    if (path !== undefined) Object.assign(process.env, variables)
    const routes = await loadRoutes(path)
    await reportingFailureOf(path, () => runService({ settings, fileCredential, routes }))
    return undefined
  },
}
