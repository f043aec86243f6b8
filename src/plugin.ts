// The Fastify plugin: creates the components and wires them together. To follow a request through
// the components, start in http/gate.ts.
import type { FastifyInstance, FastifyPluginAsync } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import { parseRules } from './access/rules.js'
import { Introspector } from './freshness/introspector.js'
import { Revocations } from './freshness/logout/revocations.js'
import { PermissionChecker } from './freshness/permission-checker.js'
import { NO_WATCHES } from './freshness/watches.js'
import { Authenticator } from './http/authenticator.js'
import { Authorizer } from './http/authorizer.js'
import { acceptsClientCertificates } from './http/certificates.js'
import { decorateApp, decorateRequests, type DecoratorDeps } from './http/decorators.js'
import { checkFastifyInternals } from './http/fastify/self-test.js'
import { parentOf } from './http/fastify/internals.js'
import { Gate } from './http/gate.js'
import { addHooks } from './http/hooks.js'
import { FASTIFY_VERSIONS, patchOlderFastify } from './http/fastify/older-versions.js'
import { ProtectedResource } from './http/protected-resource.js'
import { RouteTable } from './http/route-table.js'
import { StatusReporter } from './http/status.js'
import { ConnectionMonitor } from './http/streams/connection-monitor.js'
import { createStreamCloser } from './http/streams/close-streams.js'
import { compileAtBoot } from './http/boot-checks/check-setup.js'
import { refuseOtherListeners } from './http/boot-checks/other-listeners.js'
import { RealmRegistry } from './keycloak/realms/registry.js'
import type { Deadline } from './keycloak/scheduler/deadline.js'
import { Scheduler } from './keycloak/scheduler/scheduler.js'
import { keepNextTickFast } from './lib/next-tick.js'
import { once } from './lib/once.js'
import { PauseDetector } from './lib/pause-detector.js'
import {
  OPTIONS_NAME,
  parseOptions,
  anyRealmMayHave,
  type RealmgateOptions,
  type Settings,
} from './options.js'
import {
  inspectorOf,
  saveRegistration,
  registrationOf,
  type PluginRegistration,
} from './registration.js'
import { TokenCache } from './token/cache.js'
import { DpopVerifier } from './token/dpop.js'
import { Verifier } from './token/verifier.js'
import { Warnings } from './warnings.js'

async function register(app: FastifyInstance, options: RealmgateOptions): Promise<void> {
  assertNotRegistered(app)
  const settings = { ...parseOptions(options), pauses: new PauseDetector() }
  await checkFastifyInternals(app)
  const protectedResource =
    settings.resourceUrl === undefined
      ? undefined
      : new ProtectedResource(settings.resourceUrl, app.prefix)
  const registration = await createRegistration(app, settings, protectedResource)
  const { realms, watches, revocations, authorizer, routeTable, warnings } = registration
  saveRegistration(registration)
  if (anyRealmMayHave(settings, 'introspection')) await registration.scheduler.load()
  keepNextTickFast()
  patchOlderFastify(app)

  const acceptsCertificates = acceptsClientCertificates(app, settings.clientCertificate)
  const challengeSetup = {
    retrySeconds: Math.max(1, Math.ceil(settings.keys.cooldownSeconds)),
    metadataUrl: protectedResource?.metadataUrl,
    resourceScopes: settings.resourceScopes ?? [],
  }
  const { onDecision, timeoutSeconds } = settings
  const recheckDeps = { ...registration, log: app.log, timeoutSeconds, onDecision }
  const monitor = new ConnectionMonitor(recheckDeps)
  const onAdmitted = settings.closeStreams ? createStreamCloser(monitor) : undefined
  const gate = new Gate({ routeTable, authorizer, onDecision, onAdmitted })
  addHooks(app, { gate, routeTable, challengeSetup, onDecision })
  const decoratorDeps = {
    ...recheckDeps,
    ...outboundLoaders(registration),
    monitor,
    capabilities: routeTable.setup,
  }
  decorateApp(app, decoratorDeps)
  decorateRequests(app, decoratorDeps)

  app.addHook('onReady', async () => {
    // Check again, because the plugin may since have been registered in a parent scope.
    assertNotRegistered(parentOf(app))
    assertStoreIsUsed(registration)
  })
  compileAtBoot(app, routeTable)
  if (!settings.allowOtherListeners) refuseOtherListeners(app)
  app.addHook('onReady', async () => {
    if (app.hasDecorator('swagger')) {
      const { describeInOpenApi } = await import('./http/openapi.js')
      await describeInOpenApi(app, routeTable.listedRoutes, acceptsCertificates)
    }
    await revocations.store?.start(warnings)
  })
  // Introspection and the revocation store reuse connections, which can break while this process is
  // paused. With either feature, pauses are therefore detected all the time.
  const stopDetectingPauses =
    anyRealmMayHave(settings, 'introspection') || revocations.store
      ? settings.pauses.start()
      : undefined
  app.addHook('onClose', async () => {
    stopDetectingPauses?.()
    monitor.close()
    realms.close()
    watches.close()
    await revocations.store?.close()
  })

  // A CLI tool that loads the app attaches an inspector, a callback that receives the components.
  // The plugin then neither fetches keys in the background nor polls Keycloak's events.
  const inspector = inspectorOf(app)
  if (inspector) {
    inspector(registration)
  } else {
    realms.start()
    watches.start(realms.configured)
  }

  protectedResource?.serveMetadata(app, {
    issuers: realms.configured.map(({ options }) => options.issuer),
    scopes: settings.resourceScopes,
    acceptsCertificates,
  })
  if (anyRealmMayHave(settings, 'logoutClients')) {
    const { logoutRoutes } = await import('./http/logout-routes.js')
    await app.register(logoutRoutes, { realms, revocations, settings })
  }
}

/**
 * Creates the components that belong to one `app.register` call of the plugin. Those that few apps
 * use are loaded only if their option is set, to keep a cold start short.
 */
async function createRegistration(
  app: FastifyInstance,
  settings: Settings,
  protectedResource: ProtectedResource | undefined,
): Promise<PluginRegistration> {
  const { log } = app
  const caseSensitive = isCaseSensitive(app)
  const warnings = new Warnings(log)
  const tenants =
    settings.tenants &&
    new (await import('./keycloak/realms/tenants.js')).Tenants(settings.tenants, settings, log)
  const realms = new RealmRegistry(settings, log, tenants)
  const accessSetup = {
    rules: parseRules(settings.rules, `${OPTIONS_NAME}.rules`, caseSensitive),
    defaultAccess: settings.defaultAccess,
    caseSensitive,
    hasMultipleRealms: realms.hasMultipleRealms,
    dpop: protectedResource !== undefined,
    introspection: anyRealmMayHave(settings, 'introspection'),
    issuersOpenToAnyClient: realms.configured
      .filter(({ options }) => options.introspection && !options.authorizedParties)
      .map(({ keys }) => keys.address.issuers),
    mayTrust: (issuer: string) => realms.mayTrust(issuer),
  }
  const tokenCache = new TokenCache(settings.cacheSize, settings.clockToleranceSeconds)
  const revocations = new Revocations(settings, log)
  const watches = anyRealmMayHave(settings, 'watch')
    ? new (await import('./freshness/watch/watch-manager.js')).WatchManager(settings, log, warnings)
    : NO_WATCHES
  const scheduler = new Scheduler(settings.timeoutSeconds)
  const introspector = new Introspector({
    settings,
    tokens: tokenCache,
    watches,
    scheduler,
    log,
  })
  const authenticator = new Authenticator({
    verifier: new Verifier(settings, realms, tokenCache, log),
    dpopVerifier: new DpopVerifier(settings.clockToleranceSeconds, revocations.store),
    revocations,
    introspector,
    resource: protectedResource,
    clientCertificate: settings.clientCertificate,
    timeoutSeconds: settings.timeoutSeconds,
  })
  const permissionChecker = new PermissionChecker(settings.fetch, watches, scheduler)
  const routeTable = new RouteTable(accessSetup)
  return {
    app,
    settings,
    realms,
    scheduler,
    watches,
    revocations,
    introspector,
    authenticator,
    permissionChecker,
    authorizer: new Authorizer({
      authenticator,
      introspector,
      permissionChecker,
      capabilities: routeTable.setup,
      warnings,
      log,
    }),
    routeTable,
    warnings,
    statusReporter: new StatusReporter({ realms, watches, revocations }),
    browserClients: [],
  }
}

/**
 * The code that gets tokens for other APIs is loaded at its first use, to keep a cold start short.
 */
function outboundLoaders(
  registration: PluginRegistration,
): Pick<DecoratorDeps, 'loadServiceTokens' | 'loadTokenExchange'> {
  const { authenticator, settings } = registration
  const deps = {
    ...registration,
    log: registration.app.log,
    timeoutSeconds: settings.timeoutSeconds,
    authenticate: (token: string, deadline: Deadline) =>
      authenticator.fromBareToken(token, false, deadline),
  }
  return {
    loadServiceTokens: once(
      async () => new (await import('./outbound/index.js')).ServiceTokens(deps),
    ),
    loadTokenExchange: once(
      async () => new (await import('./outbound/index.js')).TokenExchange(deps),
    ),
  }
}

function assertNotRegistered(scope: FastifyInstance | undefined): void {
  if (!registrationOf(scope)) return
  throw new Error(
    'realmgate: already registered in this scope or a parent of it. Register the plugin once with all rules and realms, or register it in sibling scopes.',
  )
}

function assertStoreIsUsed({ settings, browserClients }: PluginRegistration): void {
  const isUsed =
    anyRealmMayHave(settings, 'logoutClients') ||
    settings.resourceUrl !== undefined ||
    browserClients.length > 0
  if (isUsed || !settings.revocation.store) return
  throw new TypeError(
    `${OPTIONS_NAME}.revocation.store is set, but nothing uses it, so no logout would count. Set logoutClients for logouts or resourceUrl for DPoP, or remove the store`,
  )
}

function isCaseSensitive({ initialConfig }: FastifyInstance): boolean {
  const { routerOptions, caseSensitive } = initialConfig as {
    caseSensitive?: boolean
    routerOptions?: { caseSensitive?: boolean }
  }
  return routerOptions?.caseSensitive ?? caseSensitive ?? true
}

/**
 * The plugin. It protects the routes of the Fastify scope that registers it, and the routes of that
 * scope's children.
 */
export const realmgate: FastifyPluginAsync<RealmgateOptions> = fastifyPlugin(register, {
  name: 'fastify-realmgate',
  fastify: FASTIFY_VERSIONS,
})
