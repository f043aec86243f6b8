import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Authenticator } from '../../http/authenticator.js'
import { OWN_ROUTE } from '../../http/route-table.js'
import type { Json } from '../../lib/json.js'
import { Refusal, throwIfRefusal } from '../../refusal.js'
import { isNavigation, type AppUrls } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'
import { pickLoginParameters } from './state-parameter.js'
import type { LogoutFlow } from './logout-flow.js'
import type { OidcClient } from './oidc-client.js'
import type { SessionStorage, Session } from '../session/session.js'
import { missingCookieRefusal } from '../session/session-authenticator.js'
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

/** Registers `/auth/login`, `/auth/callback`, `/auth/session` and `/auth/logout`. */
export async function sessionRoutes(
  app: FastifyInstance,
  { authenticator, cookies, storage, oidcClient, loginFlow, logoutFlow, urls }: RouteDeps,
): Promise<void> {
  // `OWN_ROUTE` makes a route public and exempt from the `rules` option. `hide` omits it from
  // OpenAPI.
  const sharedOptions = { config: OWN_ROUTE, schema: { hide: true } }
  // A sign-out may be posted by a form, so any content type is accepted and the body is ignored.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer', bodyLimit: 4096 }, (_request, _body, done) =>
    done(null),
  )
  app.addHook('onRequest', async (_request, reply) => {
    reply.header('cache-control', 'no-store')
  })
  // The main plugin does not check a public route, so a refusal from its handler is logged here.
  app.addHook('onError', async (request, _reply, error) => {
    if (error instanceof Refusal && request.routeOptions.config.access === 'public') {
      request.log.warn({ code: error.code, ...error.reason }, 'realmgate: refused')
    }
  })

  function returnUrlOf({ query: { returnTo } }: Request): string {
    const url = returnTo === undefined || returnTo === '' ? urls.home : urls.allowedUrl(returnTo)
    if (url === undefined) {
      throw new SignInError(
        'return_to_invalid',
        'returnTo must be a path of this app, or a URL on one of its front ends',
      )
    }
    return url
  }

  /**
   * Removes the session, clears its cookie, and ends the user's session at Keycloak. Returns
   * whether Keycloak's session has definitely ended. If Keycloak is unreachable, the cookie is
   * still cleared, and this rejects with a 503.
   */
  async function signOut(reply: FastifyReply): Promise<boolean> {
    const cookieValue = cookies.sessionValue(reply.request) ?? ''
    let session: Session | undefined
    try {
      session = await storage.open(cookieValue, reply)
      if (session) await storage.remove(cookieValue)
    } catch (error) {
      // The store is unavailable. A script gets the error and keeps its cookie, so that it can
      // retry. A form submission continues to Keycloak's logout page.
      if (!isNavigation(reply.request)) throw error
    }
    cookies.clearSession(reply)
    if (session === undefined) return false
    // The wait budget limits how long this request waits for Keycloak. The logout continues in the
    // background even if the request stops waiting.
    const waitBudget = authenticator.waitBudgetFor(reply.request)
    return throwIfRefusal(await waitBudget.wait(logoutFlow.end(session)))
  }

  app.get('/auth/login', sharedOptions, async (request: Request, reply: FastifyReply) =>
    reply.redirect(
      await loginFlow.start(reply, {
        returnTo: returnUrlOf(request),
        parameters: pickLoginParameters(request.query),
        isRetry: false,
      }),
    ),
  )

  // The query string is left out of Fastify's request log, because it contains the authorization
  // code.
  const logSerializers = {
    req: ({ method, url }: FastifyRequest) => ({ method, url: url.split('?')[0] }),
  }
  app.get(
    '/auth/callback',
    Object.assign({ logSerializers }, sharedOptions),
    async (request: Request, reply: FastifyReply) =>
      reply.redirect(await loginFlow.finish(reply, request.query)),
  )

  app.get(
    '/auth/session',
    { ...sharedOptions, config: { ...OWN_ROUTE, access: 'optional' } },
    async ({ principal }) => ({
      authenticated: principal !== null,
      principal,
    }),
  )

  app.post('/auth/logout', sharedOptions, async (request: Request, reply: FastifyReply) => {
    const originRefusal = urls.checkOrigin(request)
    if (originRefusal) throw originRefusal
    const returnTo = returnUrlOf(request)
    const hasEnded = await signOut(reply)
    if (isNavigation(request)) {
      return reply.redirect(hasEnded ? returnTo : await oidcClient.logoutPageUrl(), 303)
    }
    if (hasEnded) return reply.code(204).send()
    throw missingCookieRefusal(
      "Keycloak's session cannot be ended without a current session cookie. Submit an HTML form to this route instead. The browser is then redirected to Keycloak's logout page.",
    )
  })
}
