import type { FastifyInstance, FastifyRequest } from 'fastify'
import { withoutTrailingSlash } from '../lib/url.js'
import { Refusal } from '../refusal.js'
import { isNavigation, type AppUrls } from './app-urls.js'
import type { Sessions } from './sessions.js'

/** Turns the refusal of a page into a redirect. It is still thrown, logged and counted first. */
export function redirectPages(app: FastifyInstance, sessions: Sessions, urls: AppUrls, forbiddenPage: string | undefined): void {
  const destinations = new WeakMap<FastifyRequest, string>()
  const pathOf = (url: string): string => withoutTrailingSlash(url.split(/[?#]/, 1).join())

  function destinationOf(request: FastifyRequest, { statusCode }: Refusal): string | undefined {
    if (request.method !== 'GET' || request.headers.authorization !== undefined || !isNavigation(request)) return undefined
    const page = urls.pageOf(request)
    if (statusCode === 401 && sessions.isSignedOut(request))
      return `${urls.urlOf('/auth/login')}?returnTo=${encodeURIComponent(urls.ownUrl(page) ?? urls.home)}`
    return statusCode === 403 && forbiddenPage !== undefined && pathOf(page) !== pathOf(forbiddenPage) ? forbiddenPage : undefined
  }

  app.addHook('onError', (request, _reply, error, done) => {
    const destination = error instanceof Refusal ? destinationOf(request, error) : undefined
    if (destination !== undefined) destinations.set(request, destination)
    done()
  })
  app.addHook('onSend', (request, reply, payload, done) => {
    const location = destinations.get(request)
    if (location === undefined) return done(null, payload)
    for (const name of ['www-authenticate', 'content-type', 'content-encoding']) reply.removeHeader(name)
    reply.code(302).headers({ location, 'cache-control': 'no-store' })
    done(null, '')
  })
}
