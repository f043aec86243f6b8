import { createRequire } from 'node:module'
import swagger from '@fastify/swagger'
import swaggerUi from '@fastify/swagger-ui'
import type { FastifyInstance } from 'fastify'

/**
 * The OAuth flow of Swagger UI's Authorize button. The dev issuer has no login page, so it uses
 * `password`.
 */
export type DocsSignIn = 'code' | 'password'

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }

export async function registerDocs(
  app: FastifyInstance,
  issuer: string,
  signIn: DocsSignIn,
): Promise<void> {
  const common = { tokenUrl: `${issuer}/protocol/openid-connect/token`, scopes: {} }
  const flows =
    signIn === 'code'
      ? {
          authorizationCode: {
            authorizationUrl: `${issuer}/protocol/openid-connect/auth`,
            ...common,
          },
        }
      : { password: common }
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
      clientId: signIn === 'code' ? 'demo-docs' : 'demo-cli',
      usePkceWithAuthorizationCodeGrant: true,
    },
  })
}
