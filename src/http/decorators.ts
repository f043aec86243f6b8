// The decorators that the plugin adds to the app and to its requests, with their types.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Caller } from '../access/decide.js'
import type { Access } from '../access/requirement.js'
import type { ServiceTokenOptions, ServiceTokens } from '../outbound/service-tokens.js'
import type { TokenExchange, TokenForOptions } from '../outbound/token-exchange.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import { malformed } from '../token/decode.js'
import type { Authenticator } from './authenticator.js'
import { tokenMissing } from './credentials.js'
import { callerOf, STATE } from './request-state.js'
import type { RouteAccess, RouteTable } from './route-table.js'
import type { Status, StatusReporter } from './status.js'

/** The type of `app.realmgate`. */
export interface Realmgate {
  /**
   * Whether the plugin is ready to verify tokens. With the `watch` option, which polls Keycloak's
   * events, this is also false until the first call with the client's credentials has ended. If
   * Keycloak rejects those credentials and has never accepted them, it stays false.
   */
  isReady: () => boolean
  /** Returns the readiness, each present problem, and the ages to alert on. It calls nobody. */
  status: () => Status
  /** Lists each method and path with its effective access. Call it after `app.ready()`. */
  routes: () => RouteAccess[]
  /**
   * Verifies a token outside a route, such as one from a socket or a queue message. Resolves to the
   * principal, or rejects with the refusal (the error that a route would send). It runs no route's
   * access checks, and refuses tokens that are bound to a DPoP key or a certificate.
   */
  verify: (token: string) => Promise<Principal>
  /**
   * Resolves to an access token for the service account of the client in the `introspection`
   * option. The token is cached and renewed, so call this for each use.
   */
  serviceToken: (options?: ServiceTokenOptions) => Promise<string>
}

/** The type of `request.realmgate`. */
export interface RequestRealmgate {
  /**
   * Resolves to the caller's token, exchanged for one whose audience is the client `audience`. It
   * has the caller's organizations and no others. Its roles follow the scope of the API's own
   * client, and can exceed the caller's. The token is cached, so call this for each use.
   */
  tokenFor: (audience: string, options?: TokenForOptions) => Promise<string>
}

declare module 'fastify' {
  interface FastifyInstance {
    realmgate: Realmgate
    /** Fastify supports `config` on a not-found handler, but its types omit the option. */
    setNotFoundHandler(
      options: { config: FastifyContextConfig },
      handler: import('fastify').RouteHandlerMethod,
    ): this
  }
  interface FastifyRequest {
    /**
     * The identity and roles from the verified token. It is `null` for an anonymous request and on
     * a public route.
     */
    readonly principal: Principal | null
    /** The verified access token, for calls to other APIs. */
    readonly accessToken: string | null
    /** Returns `principal`, or throws a 401 refusal if it is `null`. */
    requirePrincipal: () => Principal
    readonly realmgate: RequestRealmgate
  }
  interface FastifyContextConfig {
    access?: Access
  }
}

export interface DecoratorDeps {
  readonly authenticator: Authenticator
  readonly routeTable: RouteTable
  readonly statusReporter: StatusReporter
  readonly serviceTokens: ServiceTokens
  readonly tokenExchange: TokenExchange
}

export function decorateApp(
  app: FastifyInstance,
  { authenticator, routeTable, statusReporter, serviceTokens }: DecoratorDeps,
): void {
  app.decorate('realmgate', {
    isReady: () => statusReporter.isReady(),
    status: () => statusReporter.status(),
    serviceToken: (options) => serviceTokens.get(options),
    routes: () => routeTable.routes(),
    async verify(token: unknown) {
      const forceIntrospection = false
      const caller =
        typeof token === 'string'
          ? await authenticator.fromToken({ scheme: 'Bearer', token }, forceIntrospection, {
              waitBudget: authenticator.waitBudgetFor(),
            })
          : malformed('not a string')
      if (!(caller instanceof Refusal)) return caller.principal
      app.log.info({ code: caller.code, ...caller.reason }, 'realmgate: refused')
      throw caller
    },
  } satisfies Realmgate)
}

export function decorateRequests(app: FastifyInstance, { tokenExchange }: DecoratorDeps): void {
  app.decorateRequest(STATE, null)
  app.decorateRequest('principal', {
    getter(this: FastifyRequest) {
      return callerOf(this)?.principal ?? null
    },
  })
  app.decorateRequest('accessToken', {
    getter(this: FastifyRequest) {
      return callerOf(this)?.token.text ?? null
    },
  })
  app.decorateRequest('requirePrincipal', function (this: FastifyRequest) {
    return requireCaller(this).principal
  })
  // A getter costs nothing for a request that does not use it.
  app.decorateRequest('realmgate', {
    getter(this: FastifyRequest): RequestRealmgate {
      return {
        tokenFor: async (audience, options) =>
          tokenExchange.tokenFor(requireCaller(this).token, audience, options),
      }
    },
  })
}

function requireCaller(request: FastifyRequest): Caller {
  const caller = callerOf(request)
  if (caller) return caller
  throw tokenMissing(request.headers.authorization)
}
