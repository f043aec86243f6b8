import { createRequire } from 'node:module'
import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import type { FastifyInstance } from 'fastify'

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }

const DESCRIPTION = 'A Fastify resource server for Keycloak.'

/**
 * Serves the OpenAPI document and Swagger UI under `/docs`. With `demoUsers`, Swagger UI uses the
 * password flow, because the test issuer has no login page, and a browser that opens `/` is
 * redirected there.
 */
export async function registerDocs(
  app: FastifyInstance,
  issuer: string,
  demoUsers: readonly string[] | undefined,
): Promise<void> {
  const commonFlowFields = { tokenUrl: `${issuer}/protocol/openid-connect/token`, scopes: {} }
  const authorizationUrl = `${issuer}/protocol/openid-connect/auth`
  const flows = demoUsers
    ? { password: commonFlowFields }
    : { authorizationCode: { authorizationUrl, ...commonFlowFields } }
  const signInHelp =
    demoUsers &&
    `Sign in as one of these users: ${demoUsers.map((name) => `\`${name}\``).join(', ')}. The password is the same as the name.`
  const description = signInHelp
    ? `${DESCRIPTION}\n\nPress **Authorize**. ${signInHelp}`
    : DESCRIPTION
  await app.register(swagger, {
    openapi: {
      info: { title: 'Realmgate', description, version },
      components: {
        securitySchemes: {
          keycloak: { type: 'oauth2', flows, ...(signInHelp && { description: signInHelp }) },
        },
      },
    },
  })
  await app.register(swaggerUi, {
    routePrefix: '/docs',
    theme: { title: 'Realmgate' },
    initOAuth: {
      // Both clients are defined in keycloak/demo-realm.json.
      clientId: demoUsers ? 'demo-cli' : 'demo-docs',
      usePkceWithAuthorizationCodeGrant: true,
    },
  })
  if (!demoUsers) return
  // A hook and not a route, so that every other client gets the same response as from `serve`.
  app.addHook('onRequest', ({ method, url, headers }, reply, done) => {
    const isBrowser = method === 'GET' && headers.accept?.includes('text/html') === true
    if (url === '/' && isBrowser) reply.redirect('/docs')
    else done()
  })
}
