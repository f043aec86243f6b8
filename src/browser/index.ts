import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { isLoopback } from '../lib/url.js'
import { headerLimitOf, registrationOf } from '../registration.js'
import { AppUrls } from './app-urls.js'
import { Cookies } from './cookies.js'
import { allowFrontends } from './frontends.js'
import { Logouts } from './logouts.js'
import { redirectPages } from './navigation.js'
import { OPTIONS_NAME, parseBrowserOptions, type BrowserOptions } from './options.js'
import { Provider } from './provider.js'
import { Renewals } from './renewals.js'
import { sessionRoutes } from './routes.js'
import { Sessions } from './sessions.js'

export type { BrowserOptions } from './options.js'

/** Of the header limit, what is left for the URL, other cookies and other headers. */
const SPARE_HEADER_BYTES = 4096

async function register(app: FastifyInstance, options: BrowserOptions): Promise<void> {
  const browser = parseBrowserOptions(options)
  const registration = registrationOf(app)
  if (registration?.app !== app) throw new Error('realmgate/browser: register it after fastify-realmgate, in the same scope')
  const { realms, settings, revocations, authenticator } = registration
  const [realm] = realms.configured
  if (!realm || realms.several)
    throw new Error(
      'realmgate/browser: it signs in at one realm, and fastify-realmgate has several. Give this part of the app a scope with one realm',
    )

  const urls = new AppUrls(browser, app.prefix)
  const forbiddenPage = urls.ownUrl(browser.forbiddenPage)
  if (browser.forbiddenPage !== undefined && forbiddenPage === undefined) {
    throw new TypeError(`${OPTIONS_NAME}.forbiddenPage must be a path that starts with a slash, or a URL on one of frontendOrigins`)
  }
  if (browser.appUrl.startsWith('http:') && !isLoopback(browser.appUrl))
    app.log.warn('realmgate/browser: appUrl is not https, so browsers will drop the Secure session cookie')
  if (realm.options.logoutClients?.includes(browser.clientId) !== true) {
    app.log.warn(
      'realmgate/browser: clientId is not in logoutClients, so a copy of a cookie works after a logout until its access token expires',
    )
  }

  const cookies = new Cookies(browser, realm.options.issuer, headerLimitOf(app) - SPARE_HEADER_BYTES)
  const provider = new Provider(realm, settings, browser, urls.urlOf('/auth/callback'))
  const renewals = new Renewals((session) => provider.refresh(session))
  const logouts = new Logouts(realm, revocations, provider)
  const sessions = new Sessions({ authenticator, cookies, renewals, logouts, urls, timeoutSeconds: settings.timeoutSeconds })
  authenticator.useSessions(sessions)

  redirectPages(app, sessions, urls, forbiddenPage)
  if (browser.frontendOrigins.length > 0) allowFrontends(app, browser.frontendOrigins)
  app.addHook('onSend', (request, reply, payload, done) => {
    // Shared caches spare answers to an Authorization header, but not those to a cookie. One that sets the session must never be kept, whatever its handler says.
    if (cookies.hasWritten(reply)) reply.header('cache-control', 'no-store')
    else if (request.principal && request.headers.authorization === undefined && !reply.hasHeader('cache-control'))
      reply.header('cache-control', 'private')
    done(null, payload)
  })
  await app.register(sessionRoutes, { authenticator, cookies, provider, logouts, urls })
}

/** Sign-in for browsers, with the tokens in a sealed HttpOnly cookie. Register it after the main plugin; routes and rules stay as they are. */
const browser: FastifyPluginAsync<BrowserOptions> = fastifyPlugin(register, { name: 'fastify-realmgate/browser', fastify: '^5.12.10' })

export default browser
