import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Authenticator } from '../http/authenticator.js'
import { OWN_ROUTE } from '../http/route-table.js'
import { isText, type Json } from '../lib/json.js'
import { Refusal } from '../refusal.js'
import { isNavigation, type AppUrls } from './app-urls.js'
import type { Cookies } from './cookies.js'
import type { Logouts } from './logouts.js'
import { Declined, type Provider } from './provider.js'
import { tooLarge } from './sessions.js'

/** As long as Keycloak itself waits for a login by default. */
const LOGIN_SECONDS = 1800
/** What a step-up challenge asks for (RFC 9470, section 4). */
const DEMANDS = ['acr_values', 'max_age']

export interface RouteParts {
  readonly authenticator: Authenticator
  readonly cookies: Cookies
  readonly provider: Provider
  readonly logouts: Logouts
  readonly urls: AppUrls
}

type Request = FastifyRequest<{ Querystring: Json }>

const badRequest = (code: string, message: string): Error => Object.assign(new Error(message), { statusCode: 400, code })

export async function sessionRoutes(app: FastifyInstance, { authenticator, cookies, provider, logouts, urls }: RouteParts): Promise<void> {
  const own = { config: OWN_ROUTE, schema: { hide: true } }
  // A sign-out button may be a form. Its body is of no interest.
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', { parseAs: 'buffer', bodyLimit: 4096 }, (_request, _body, done) => done(null))
  app.addHook('onRequest', async (_request, reply) => void reply.header('cache-control', 'no-store'))
  app.addHook('onError', async (request, _reply, error) => {
    if (error instanceof Refusal && request.routeOptions.config.access === 'public')
      request.log.warn({ code: error.code, ...error.reason }, 'realmgate: refused')
  })

  function returnAddress({ query: { returnTo } }: Request): string {
    const url = returnTo === undefined || returnTo === '' ? urls.home : urls.ownUrl(returnTo)
    if (url === undefined) throw badRequest('return_to_invalid', 'returnTo must be a path of this app, or a URL on one of its front ends')
    return url
  }

  app.get('/auth/login', own, async (request: Request, reply: FastifyReply) => {
    const demands = DEMANDS.flatMap((name): Array<[string, string]> => (isText(request.query[name]) ? [[name, request.query[name]]] : []))
    const { login, url } = await provider.startLogin(
      returnAddress(request),
      Math.floor(Date.now() / 1000) + LOGIN_SECONDS,
      Object.fromEntries(demands),
    )
    await cookies.writeLogin(reply, login)
    return reply.redirect(url)
  })

  // Fastify's request log would hold the authorization code.
  const logSerializers = { req: ({ method, url }: FastifyRequest) => ({ method, url: url.split('?')[0] }) }
  app.get('/auth/callback', Object.assign({ logSerializers }, own), async (request: Request, reply: FastifyReply) => {
    const failed = (actual: string): Error => {
      request.log.info({ code: 'login_failed', actual }, 'realmgate: refused')
      return badRequest('login_failed', 'The sign-in did not succeed. Start it again')
    }
    const login = await cookies.takeLogin(reply, request.query.state)
    if (!login)
      throw failed('a state that this browser did not start, has used, or has no cookie for. Is appUrl the address that the browser uses?')
    const session = await provider.finishLogin(login, request.url.slice(request.url.indexOf('?') + 1)).catch((error: unknown) => {
      throw error instanceof Declined ? failed(error.message) : error
    })
    // A token that we would refuse must end here: sent on, the browser would come straight back.
    const caller = await authenticator.fromToken({ scheme: 'Bearer', token: session.accessToken }, false)
    if (caller instanceof Refusal && caller.statusCode !== 503) throw caller
    if (!(await cookies.writeSession(reply, session))) throw tooLarge()
    return reply.redirect(login.returnTo)
  })

  app.get('/auth/session', { ...own, config: { ...OWN_ROUTE, access: 'optional' } }, async ({ principal }) => ({
    authenticated: principal !== null,
    principal,
  }))

  app.post('/auth/logout', own, async (request: Request, reply: FastifyReply) => {
    const foreign = urls.refuseForeign(request)
    if (foreign) throw foreign
    const returnTo = returnAddress(request)
    const session = await cookies.openSession(cookies.sessionText(request) ?? '')
    // The cookie goes even if Keycloak is away. The 503 then tells that its session lives on.
    cookies.clearSession(reply)
    if (session) await logouts.end(session)
    return isNavigation(request) ? reply.redirect(returnTo, 303) : reply.code(204).send()
  })
}
