import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { OWN_ROUTE } from '../../http/route-table.js'
import type { Json } from '../../lib/json.js'
import { Refusal } from '../../refusal.js'
import { isNavigation, type AppUrls } from '../app-urls.js'
import {
  decodeState,
  encodeLogoutState,
  isLogoutState,
  pickLoginParameters,
} from './state-parameter.js'
import type { LogoutFlow } from './logout-flow.js'
import { MAX_LOGOUT_URL_LENGTH, type OidcClient } from './oidc-client.js'
import type { Cookies } from '../session/cookies.js'
import { missingCookieRefusal } from '../session/session-authenticator.js'
import { SignInError, type LoginFlow } from './login-flow.js'

export interface RouteDeps {
  readonly cookies: Cookies
  readonly oidcClient: OidcClient
  readonly loginFlow: LoginFlow
  readonly logoutFlow: LogoutFlow
  readonly urls: AppUrls
  readonly rpInitiatedLogout: boolean
}

type Request = FastifyRequest<{ Querystring: Json }>

/** The query parameter with which a logout's callback leads on to Keycloak, and not back from it. */
const TO_KEYCLOAK = 'to_keycloak'

/** Registers `/auth/login`, `/auth/callback`, `/auth/session` and `/auth/logout`. */
export async function sessionRoutes(
  app: FastifyInstance,
  { cookies, oidcClient, loginFlow, logoutFlow, urls, rpInitiatedLogout }: RouteDeps,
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

  /** Returns where the browser goes next. Its logout cookie lets it repeat the sign-out. */
  async function startLogout(reply: FastifyReply, returnTo: string): Promise<string> {
    const idToken = await logoutFlow.startInBrowser(reply)
    const state = encodeLogoutState(returnTo, urls)
    const url = await oidcClient.logoutPageUrl(state, idToken)
    if (idToken === undefined || !url.includes(idToken)) return url
    cookies.setLogoutIdToken(reply, idToken)
    // A proxy's 4 KiB for response headers may not fit the token twice. It then takes two redirects.
    return url.length + idToken.length <= MAX_LOGOUT_URL_LENGTH
      ? url
      : `${urls.routeUrl('/auth/callback')}?${new URLSearchParams({ state, [TO_KEYCLOAK]: 'true' }).toString()}`
  }

  async function continueLogout(reply: FastifyReply, query: Json): Promise<string> {
    const { returnTo } = decodeState(query.state, urls)
    const idToken = cookies.logoutIdToken(reply.request)
    if (query[TO_KEYCLOAK] !== undefined) {
      return oidcClient.logoutPageUrl(encodeLogoutState(returnTo, urls), idToken)
    }
    cookies.clearLogoutIdToken(reply)
    return returnTo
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
    async ({ query }: Request, reply: FastifyReply) =>
      reply.redirect(
        isLogoutState(query.state)
          ? await continueLogout(reply, query)
          : await loginFlow.finish(reply, query),
      ),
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
    if (rpInitiatedLogout && isNavigation(request)) {
      return reply.redirect(await startLogout(reply, returnTo), 303)
    }
    const hasEnded = await logoutFlow.endFromServer(reply)
    if (isNavigation(request)) {
      return reply.redirect(hasEnded ? returnTo : await oidcClient.logoutPageUrl(), 303)
    }
    if (hasEnded) return reply.code(204).send()
    throw missingCookieRefusal(
      "Keycloak's session cannot be ended without a current session cookie. Submit an HTML form to this route instead. The browser is then redirected to Keycloak's logout page.",
    )
  })
}
