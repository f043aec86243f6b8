import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { OPEN_SESSION_STORE } from '../http/session-store.js'
import { credentialProblems, storeProblem } from '../http/status.js'
import { KeycloakClient } from '../keycloak/client/client.js'
import type { Realm } from '../keycloak/realms/realm.js'
import { MAX_WAIT_IN_TIMEOUTS } from '../keycloak/scheduler/deadline.js'
import { maxHeaderSizeOf, registrationOf, type PluginRegistration } from '../registration.js'
import { AppUrls } from './app-urls.js'
import { BackgroundWork } from './background-work.js'
import { CacheHeaders } from './response/cache-headers.js'
import { CookieSessionStorage, type SessionStorageDeps } from './session/cookie-storage.js'
import { Cookies } from './session/cookies.js'
import { allowFrontends } from './response/frontend-cors.js'
import { LogoutFlow } from './login/logout-flow.js'
import { NavigationErrors } from './response/navigation-errors.js'
import {
  OPTIONS_NAME,
  parseBrowserOptions,
  type BrowserOptions,
  type BrowserSettings,
} from './options.js'
import { OidcClient } from './login/oidc-client.js'
import { PendingLogouts } from './login/pending-logouts.js'
import { sessionRoutes } from './login/routes.js'
import { MonitoredStore } from './session/monitored-store.js'
import { Refresher } from './session/refresher.js'
import type { SessionStorage } from './session/session.js'
import { SessionAuthenticator } from './session/session-authenticator.js'
import { LoginFlow } from './login/login-flow.js'
import { ServerSessionStorage } from './session/server-storage.js'

export type { BrowserOptions } from './options.js'

/** Room within the header size limit for the URL, other cookies and other headers. */
const RESERVED_HEADER_BYTES = 4096

async function register(app: FastifyInstance, options: BrowserOptions): Promise<void> {
  const browserSettings = parseBrowserOptions(options)
  const registration = registrationOf(app)
  if (registration?.app !== app) {
    throw new Error(
      'realmgate/browser: register this plugin after fastify-realmgate, in the same Fastify scope',
    )
  }
  const { settings, scheduler, revocations, authenticator } = registration
  const realm = requireSingleRealm(registration)
  // Timeouts on calls to Keycloak must not count time in which this process was frozen or blocked.
  const stopDetectingPauses = settings.pauses.start()
  app.addHook('onClose', async () => stopDetectingPauses())

  const urls = new AppUrls(browserSettings, app.prefix)
  const pages = {
    forbiddenPage: resolvePageOption('forbiddenPage', browserSettings, urls),
    errorPage: resolvePageOption('errorPage', browserSettings, urls),
  }
  const cookies = new Cookies(browserSettings, realm.options.issuer)
  const { clientId, scopes, rpInitiatedLogout, pushedAuthorization } = browserSettings
  const { issuer } = realm.options
  const redirectUri = urls.routeUrl('/auth/callback')
  const client = new KeycloakClient(browserSettings, {
    settings,
    log: app.log,
    issuer,
    address: realm.keys.address,
    optionPrefix: 'browser ',
    firstTransport: 'form',
  })
  registration.browserClients.push({
    client,
    redirectUri,
    scopes,
    rpInitiatedLogout,
    pushedAuthorization,
  })
  registration.statusReporter.addSource(() => credentialProblems(issuer, client))
  await scheduler.load()
  const oidcClient = new OidcClient({
    realm,
    settings,
    scheduler,
    client,
    browserSettings,
    redirectUri,
  })
  const background = new BackgroundWork(app, settings.timeoutSeconds * MAX_WAIT_IN_TIMEOUTS)
  const refresher = new Refresher(realm, revocations, oidcClient, app.log)
  const storage = createSessionStorage(registration, browserSettings, background, {
    cookies,
    secrets: browserSettings.cookieSecrets,
    issuerAndClientId: [issuer, clientId],
    refresher,
    cacheSize: settings.cacheSize,
  })
  const logoutFlow = new LogoutFlow({
    authenticator,
    realm,
    revocations,
    cookies,
    storage,
    oidcClient,
    pendingLogouts: new PendingLogouts(oidcClient, background, app.log),
  })
  const cacheHeaders = new CacheHeaders(cookies)
  const sessionAuthenticator = new SessionAuthenticator({
    authenticator,
    cookies,
    storage,
    refresher,
    urls,
    cacheHeaders,
  })
  const loginFlow = new LoginFlow({
    authenticator,
    cookies,
    storage,
    oidcClient,
    sessionAuthenticator,
    urls,
  })
  authenticator.useSessions(sessionAuthenticator)
  revocations.enableForBrowserSessions()

  new NavigationErrors({
    cookies,
    storage,
    sessionAuthenticator,
    loginFlow,
    urls,
    ...pages,
  }).addHooks(app)
  if (browserSettings.frontendOrigins.length > 0) {
    allowFrontends(registration, browserSettings.frontendOrigins)
  }
  app.addHook('onSend', (_request, reply, payload, done) => {
    if (cookies.hasWritten(reply)) cacheHeaders.preventSharedCaching(reply)
    done(null, payload)
  })
  await app.register(sessionRoutes, {
    cookies,
    oidcClient,
    loginFlow,
    logoutFlow,
    urls,
    rpInitiatedLogout,
  })
}

function requireSingleRealm({ realms }: PluginRegistration): Realm {
  const [realm] = realms.configured
  if (realm && !realms.hasMultipleRealms) return realm
  throw new Error(
    'realmgate/browser: this plugin signs in at one realm, but fastify-realmgate is configured with several. Put this part of the app in its own Fastify scope with a single realm',
  )
}

/** Returns the option's value as an absolute URL, or `undefined` if the option is not set. */
function resolvePageOption(
  option: 'forbiddenPage' | 'errorPage',
  browserSettings: BrowserSettings,
  urls: AppUrls,
): string | undefined {
  const url = urls.allowedUrl(browserSettings[option])
  if (browserSettings[option] === undefined || url !== undefined) return url
  throw new TypeError(
    `${OPTIONS_NAME}.${option} must be a path that starts with a slash, or a URL on one of frontendOrigins`,
  )
}

function createSessionStorage(
  { app, settings, statusReporter }: PluginRegistration,
  { store }: BrowserSettings,
  background: BackgroundWork,
  deps: SessionStorageDeps,
): SessionStorage {
  const cookieStorage = new CookieSessionStorage(deps, maxHeaderSizeOf(app) - RESERVED_HEADER_BYTES)
  if (!store) return cookieStorage
  const monitored = new MonitoredStore(store[OPEN_SESSION_STORE](settings))
  statusReporter.addSource(() =>
    monitored.failure === undefined ? [] : [storeProblem('session', monitored.failure)],
  )
  return new ServerSessionStorage(deps, monitored, cookieStorage, background)
}

/**
 * Signs browser users in, and keeps their tokens out of JavaScript's reach. Register it after the
 * main plugin. Routes and the `rules` option need no changes.
 */
const browser: FastifyPluginAsync<BrowserOptions> = fastifyPlugin(register, {
  name: 'fastify-realmgate/browser',
})

export default browser
