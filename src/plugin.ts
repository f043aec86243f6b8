import type { FastifyInstance, FastifyPluginAsync, FastifyRequest } from 'fastify'
import fastifyPlugin from 'fastify-plugin'
import type { Access } from './access/requirement.js'
import { parseRules } from './access/rules.js'
import { Authenticator } from './http/authenticator.js'
import { tokenMissing } from './http/credentials.js'
import { Gate } from './http/gate.js'
import { addHooks } from './http/hooks.js'
import { logoutRoutes } from './http/logout-routes.js'
import { describeInOpenApi } from './http/openapi.js'
import { Resource } from './http/resource.js'
import { RouteTable, type RouteAccess } from './http/route-table.js'
import { parentOf } from './http/scopes.js'
import { checkSetup } from './http/setup-checks.js'
import { callerOf, GATE, gateOf, VISIT } from './http/visit.js'
import { Realms } from './keycloak/realms.js'
import { OPTIONS_NAME, parseOptions, type RealmgateOptions, type RealmOptions } from './options.js'
import { Refusal } from './refusal.js'
import { announce } from './registration.js'
import { Revocations } from './revocation/revocations.js'
import { Proofs } from './token/dpop.js'
import { Introspector } from './token/introspector.js'
import type { Principal } from './token/principal.js'
import { Verifier } from './token/verifier.js'
import { show, toList } from './values.js'
import { Warnings } from './warnings.js'

/** `app.realmgate` */
export interface Realmgate {
  /** Whether tokens can be judged now. */
  isReady: () => boolean
  /** Each method and path with its effective access. Call it after `app.ready()`. */
  routes: () => RouteAccess[]
  /** For sockets and queue messages: the principal, or the refusal thrown. It applies no route's rule, and refuses bound tokens. */
  verify: (token: string) => Promise<Principal>
}

declare module 'fastify' {
  interface FastifyInstance {
    realmgate: Realmgate
    /** Fastify passes a not-found handler its `config`, but its own types leave that out. */
    setNotFoundHandler(options: { config: FastifyContextConfig }, handler: import('fastify').RouteHandlerMethod): this
  }
  interface FastifyRequest {
    /** The caller; `null` if anonymous, and on a public route. */
    readonly principal: Principal | null
    /** The verified token, for calls to other APIs. */
    readonly accessToken: string | null
    /** The caller, or the 401 thrown. */
    requirePrincipal: () => Principal
  }
  interface FastifyContextConfig {
    access?: Access
  }
}

async function register(app: FastifyInstance, options: RealmgateOptions): Promise<void> {
  refuseSecondGate(app)
  const settings = parseOptions(options)
  const caseSensitive = isCaseSensitive(app)
  const warnings = new Warnings(app.log)
  warnOfQuotes(settings.realms, warnings)
  const realms = new Realms(settings, app.log)
  const table = new RouteTable(
    {
      rules: parseRules(settings.rules, `${OPTIONS_NAME}.rules`, caseSensitive),
      defaultAccess: settings.defaultAccess,
      caseSensitive,
      severalRealms: realms.several,
      dpop: settings.resourceUrl !== undefined,
      introspection: settings.tenants !== undefined || settings.realms.some(({ introspection }) => introspection),
      mayTrust: (issuer) => realms.mayTrust(issuer),
    },
    app.log,
    warnings,
  )
  const verifier = new Verifier(settings, realms, app.log)
  const revocations = new Revocations(settings, app.log)
  const resource = settings.resourceUrl === undefined ? undefined : new Resource(settings.resourceUrl, app.prefix)
  const proofs = new Proofs(settings.clockToleranceSeconds, revocations.link)
  const authenticator = new Authenticator({ verifier, revocations, resource, proofs, introspector: new Introspector(settings, verifier) })
  // Whether a tenant has logoutClients is not known until it is met.
  const revokes = settings.tenants !== undefined || settings.realms.some(({ logoutClients }) => logoutClients)
  const challengeSetup = { retrySeconds: Math.max(1, Math.ceil(settings.keys.cooldownSeconds)), metadataUrl: resource?.metadataUrl }
  const gate = new Gate(table, authenticator, warnings, challengeSetup, settings.onDecision)

  app.decorate(GATE, gate)
  app.decorate('realmgate', {
    isReady: () => realms.isReady() && revocations.link?.trouble() === undefined,
    routes: () => table.routes(),
    async verify(token) {
      const caller = await authenticator.bearer(token)
      if (!(caller instanceof Refusal)) return caller.principal
      app.log.info({ code: caller.code, ...caller.reason }, 'realmgate: refused')
      throw caller
    },
  } satisfies Realmgate)
  decorateRequests(app)

  addHooks(app, gate)
  app.addHook('onReady', async () => {
    // A parent scope may have got its own since.
    refuseSecondGate(parentOf(app))
    table.compile()
    await describeInOpenApi(app, table.listed)
    await revocations.link?.start(warnings)
  })
  checkSetup(app, table, warnings)
  app.addHook('onClose', async () => {
    realms.close()
    await revocations.link?.close()
  })
  if (!announce({ app, settings, realms, verifier, revocations, gate, warnings }).inspected) realms.start()

  resource?.serveMetadata(
    app,
    settings.realms.map(({ issuer }) => issuer),
  )
  if (revokes) await app.register(logoutRoutes, { realms, revocations, settings })
  if (settings.revocation.store && !revokes && !resource) {
    const fix = 'logoutClients turns revocation on, and resourceUrl turns DPoP on.'
    warnings.add({ code: 'REALMGATE_STORE_UNUSED', message: 'The revocation store is not used', fix })
  }
}

/** From a variable that `docker run --env-file` has passed with its quotes. Such an id matches no client, so logouts would be lost. */
function warnOfQuotes(realms: readonly RealmOptions[], warnings: Warnings): void {
  for (const option of ['audience', 'authorizedParties', 'logoutClients'] as const) {
    const quoted = realms.flatMap((realm) => toList(realm[option])).find((id) => id !== false && /^["']|["']$/.test(id))
    if (quoted === undefined) continue
    const message = `The option ${option} names the client ${show(quoted)}, whose id would have to hold that quote`
    warnings.add({ code: 'REALMGATE_OPTION_QUOTED', message, fix: 'Remove the quotes from the variable that it comes from.' })
  }
}

function refuseSecondGate(scope: FastifyInstance | undefined): void {
  if (!scope || !gateOf(scope)) return
  throw new Error(
    'realmgate: already registered in this scope or a parent of it. Register it once with all rules and realms, or in scopes that are side by side.',
  )
}

function isCaseSensitive({ initialConfig }: FastifyInstance): boolean {
  const { routerOptions, caseSensitive } = initialConfig as { caseSensitive?: boolean; routerOptions?: { caseSensitive?: boolean } }
  return routerOptions?.caseSensitive ?? caseSensitive ?? true
}

function decorateRequests(app: FastifyInstance): void {
  app.decorateRequest(VISIT, null)
  app.decorateRequest('principal', {
    getter(this: FastifyRequest) {
      return callerOf(this)?.principal ?? null
    },
  })
  app.decorateRequest('accessToken', {
    getter(this: FastifyRequest) {
      return callerOf(this)?.verified.token ?? null
    },
  })
  app.decorateRequest('requirePrincipal', function (this: FastifyRequest) {
    const caller = callerOf(this)
    if (caller) return caller.principal
    throw tokenMissing(this.headers.authorization)
  })
}

/** Guards the scope that it is registered in, and that scope's children. Await it before declaring routes. */
export const realmgate: FastifyPluginAsync<RealmgateOptions> = fastifyPlugin(register, { name: 'fastify-realmgate', fastify: '^5.12.10' })
