import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Authenticator } from '../../http/authenticator.js'
import { OWN_ROUTE } from '../../http/route-table.js'
import type { Json } from '../../lib/json.js'
import { Refusal, throwIfRefusal } from '../../refusal.js'
import { isNavigation, type AppUrls } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'
import { parametersIn } from './state-parameter.js'
import type { LogoutFlow } from './logout-flow.js'
import type { OidcClient } from './oidc-client.js'
import type { SessionStorage, Session } from '../session/session.js'
import { noCookie } from '../session/session-authenticator.js'
import { SignInError, type LoginFlow } from './login-flow.js'

export interface RouteDeps {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly storage: SessionStorage
  readonly oidcClient: OidcClient
  readonly loginFlow: LoginFlow
  readonly logoutFlow: LogoutFlow
  readonly urls: AppUrls
}

type Request = FastifyRequest<{ Querystring: Json }>

export async function sessionRoutes(
  app: FastifyInstance,
  { authenticator, cookies, storage, oidcClient, loginFlow, logoutFlow, urls }: RouteDeps,
): Promise<void> {
  const own = { config: OWN_ROUTE, schema: { hide: true } }
  // A sign-out button may be a form. Its body is of no interest.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer', bodyLimit: 4096 }, (_request, _body, done) =>
    done(null),
  )
  app.addHook(
    'onRequest',
    async (_request, reply) => void reply.header('cache-control', 'no-store'),
  )
  app.addHook('onError', async (request, _reply, error) => {
    if (error instanceof Refusal && request.routeOptions.config.access === 'public')
      request.log.warn({ code: error.code, ...error.reason }, 'realmgate: refused')
  })

  function returnAddress({ query: { returnTo } }: Request): string {
    const url = returnTo === undefined || returnTo === '' ? urls.home : urls.allowedUrl(returnTo)
    if (url === undefined)
      throw new SignInError(
        'return_to_invalid',
        'returnTo must be a path of this app, or a URL on one of its front ends',
      )
    return url
  }

  /** Whether Keycloak's session has surely ended. The cookie goes even if Keycloak is away, which a 503 then tells. */
  async function signOut(reply: FastifyReply): Promise<boolean> {
    const text = cookies.sessionText(reply.request) ?? ''
    let session: Session | undefined
    try {
      session = await storage.open(text, reply)
      if (session) await storage.remove(text)
    } catch (error) {
      // The store is away. A script keeps its cookie, to try again; a form can go on to Keycloak's page.
      if (!isNavigation(reply.request)) throw error
    }
    cookies.clearSession(reply)
    // The sign-out goes on, whether or not this request waits for it.
    return (
      session !== undefined &&
      throwIfRefusal(await authenticator.waiterFor(reply.request).wait(logoutFlow.end(session)))
    )
  }

  app.get('/auth/login', own, async (request: Request, reply: FastifyReply) =>
    reply.redirect(
      await loginFlow.start(reply, {
        returnTo: returnAddress(request),
        parameters: parametersIn(request.query),
        isRepeated: false,
      }),
    ),
  )

  // Fastify's request log would hold the authorization code.
  const logSerializers = {
    req: ({ method, url }: FastifyRequest) => ({ method, url: url.split('?')[0] }),
  }
  app.get(
    '/auth/callback',
    Object.assign({ logSerializers }, own),
    async (request: Request, reply: FastifyReply) =>
      reply.redirect(await loginFlow.finish(reply, request.query)),
  )

  app.get(
    '/auth/session',
    { ...own, config: { ...OWN_ROUTE, access: 'optional' } },
    async ({ principal }) => ({
      authenticated: principal !== null,
      principal,
    }),
  )

  app.post('/auth/logout', own, async (request: Request, reply: FastifyReply) => {
    const foreign = urls.checkOrigin(request)
    if (foreign) throw foreign
    const returnTo = returnAddress(request)
    const hasEnded = await signOut(reply)
    if (isNavigation(request))
      return reply.redirect(hasEnded ? returnTo : await oidcClient.logoutPage(), 303)
    if (hasEnded) return reply.code(204).send()
    throw noCookie(
      "Without a current session we cannot end Keycloak's. Post a form here, which goes on to its logout page.",
    )
  })
}
