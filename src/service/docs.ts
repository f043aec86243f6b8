import { createRequire } from 'node:module'
import swagger from '@fastify/swagger'
import swaggerUi, { type FastifySwaggerUiConfigOptions } from '@fastify/swagger-ui'
import type { FastifyInstance } from 'fastify'
import { SIGN_OUT_SCRIPT, signOutPlugin } from './swagger-sign-out.js'

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }

export const DOCS_PATH = '/docs'

export interface DocsOptions {
  readonly issuer: string
  readonly isDemo: boolean
  readonly dev: DevSignIn | undefined
}

/** How Swagger UI signs in under `realmgate dev`. */
export interface DevSignIn {
  readonly clientId: string | undefined
  readonly clientSecret: string | undefined
  /** The optional scopes that each sign-in asks for. */
  readonly scopes: readonly string[]
  /** Markdown that tells whom to sign in as. */
  readonly help: string
}

/**
 * Serves the OpenAPI document and Swagger UI. Under `realmgate dev`, a browser that opens `/` is
 * redirected there, unless a route has that path.
 */
export async function registerDocs(
  app: FastifyInstance,
  { issuer, isDemo, dev }: DocsOptions,
): Promise<void> {
  const authorizationCode = {
    authorizationUrl: `${issuer}/protocol/openid-connect/auth`,
    tokenUrl: `${issuer}/protocol/openid-connect/token`,
    scopes: Object.fromEntries(dev?.scopes.map((name) => [name, '']) ?? []),
  }
  const title = isDemo ? 'Realmgate' : 'API'
  const description = [
    isDemo && 'A Fastify resource server for Keycloak.',
    dev && `Press **Authorize**. ${dev.help}`,
  ]
  await app.register(swagger, {
    openapi: {
      info: { title, description: description.filter(Boolean).join('\n\n'), version },
      components: {
        securitySchemes: {
          keycloak: {
            type: 'oauth2',
            flows: { authorizationCode },
            ...(dev && { description: dev.help }),
          },
        },
      },
    },
  })
  // A real user's Keycloak session also serves their other apps, so only the demo and `dev` end it.
  const switchesUsers = isDemo || dev !== undefined
  await app.register(swaggerUi, {
    routePrefix: DOCS_PATH,
    theme: {
      title,
      ...(switchesUsers && { js: [{ filename: 'sign-out.js', content: SIGN_OUT_SCRIPT }] }),
    },
    ...(switchesUsers && {
      uiConfig: { plugins: [signOutPlugin] } as FastifySwaggerUiConfigOptions,
    }),
    initOAuth: {
      // The demo's client is defined in keycloak/demo-realm.json.
      clientId: dev?.clientId ?? (isDemo ? 'demo-docs' : ''),
      ...(dev?.clientSecret !== undefined && { clientSecret: dev.clientSecret }),
      scopes: [...(dev?.scopes ?? [])],
      usePkceWithAuthorizationCodeGrant: true,
    },
  })
  if (!dev) return
  // A hook and not a route, so that every other client gets the same response as from `serve`.
  app.addHook('onRequest', ({ method, url, headers, is404 }, reply, done) => {
    const isBrowser = method === 'GET' && headers.accept?.includes('text/html') === true
    if (url === '/' && isBrowser && is404) reply.redirect(DOCS_PATH)
    else done()
  })
}
