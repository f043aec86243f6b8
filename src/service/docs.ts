import { createRequire } from 'node:module'
import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import type { FastifyInstance } from 'fastify'

/**
 * The OAuth flow of Swagger UI's Authorize button. `realmgate dev` uses `password`, because its
 * issuer has no login page.
 */
export type DocsSignIn = 'code' | 'password'

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }

/** Serves the OpenAPI document and Swagger UI under `/docs`. */
export async function registerDocs(
  app: FastifyInstance,
  issuer: string,
  signIn: DocsSignIn,
): Promise<void> {
  const commonFlowFields = { tokenUrl: `${issuer}/protocol/openid-connect/token`, scopes: {} }
  const flows =
    signIn === 'code'
      ? {
          authorizationCode: {
            authorizationUrl: `${issuer}/protocol/openid-connect/auth`,
            ...commonFlowFields,
          },
        }
      : { password: commonFlowFields }
  await app.register(swagger, {
    openapi: {
      info: { title: 'Realmgate', description: 'A Fastify resource server for Keycloak.', version },
      components: { securitySchemes: { keycloak: { type: 'oauth2', flows } } },
    },
  })
  await app.register(swaggerUi, {
    routePrefix: '/docs',
    theme: { title: 'Realmgate' },
    initOAuth: {
      // Both clients are defined in keycloak/demo-realm.json.
      clientId: signIn === 'code' ? 'demo-docs' : 'demo-cli',
      usePkceWithAuthorizationCodeGrant: true,
    },
  })
}
