// The decorators that the plugin adds to the app and to its requests, with their types.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Access } from '../access/requirement.js'
import type { ServiceTokenOptions, ServiceTokens } from '../outbound/service-tokens.js'
import type { Principal } from '../principal.js'
import { rethrowToApp } from './decision-log.js'
import {
  createRequestApi,
  requireCaller,
  type RequestApiDeps,
  type RequestRealmgate,
} from './request-api.js'
import { callerOf, STATE } from './request-state.js'
import type { RouteAccess } from './route-table.js'
import type { Status, StatusReporter } from './status.js'
import { follow, type FollowDeps, type Followed, type FollowOptions } from './streams/follow.js'

/** The type of `app.realmgate`. */
export interface Realmgate {
  /**
   * Whether the plugin is ready to verify tokens. With the `watch` option, this is also false until
   * the first call with the client's credentials has ended. If Keycloak rejects those credentials
   * and has never accepted them, it stays false.
   */
  isReady: () => boolean
  /** Returns the readiness, each present problem, and the ages to alert on. It calls nobody. */
  status: () => Status
  /** Lists each method and path with its effective access. Call it after `app.ready()`. */
  routes: () => RouteAccess[]
  /**
   * Verifies a token outside a route, such as one that came with a socket's message. Resolves to the
   * principal, or rejects with the refusal. It runs no route's access checks, and refuses tokens
   * that are bound to a DPoP key or a certificate.
   */
  verify: (token: string) => Promise<Principal>
  /**
   * Like `verify`, for a connection that stays open. It also checks `access`, and returns a signal
   * that aborts when the token or that access no longer holds.
   */
  follow: (token: string, options?: FollowOptions) => Promise<Followed>
  /**
   * Resolves to an access token for the service account of the client in the `introspection`
   * option. The token is cached and renewed, so call this for each use.
   */
  serviceToken: (options?: ServiceTokenOptions) => Promise<string>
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

export interface DecoratorDeps extends RequestApiDeps, FollowDeps {
  readonly statusReporter: StatusReporter
  readonly loadServiceTokens: () => Promise<ServiceTokens>
}

export function decorateApp(app: FastifyInstance, deps: DecoratorDeps): void {
  const { authenticator, routeTable, statusReporter, loadServiceTokens } = deps
  const rethrow = (error: unknown): never => rethrowToApp(error, app.log)
  app.decorate('realmgate', {
    isReady: () => statusReporter.isReady(),
    status: () => statusReporter.status(),
    routes: () => routeTable.routes(),
    verify: (token) =>
      authenticator
        .withDeadline((deadline) => authenticator.fromBareToken(token, false, deadline))
        .then(({ principal }) => principal, rethrow),
    follow: (token, options) => follow(deps, token, options).catch(rethrow),
    serviceToken: async (options) => (await loadServiceTokens()).get(options),
  } satisfies Realmgate)
}

export function decorateRequests(app: FastifyInstance, deps: DecoratorDeps): void {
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
  const apiFor = createRequestApi(deps)
  app.decorateRequest('realmgate', {
    getter(this: FastifyRequest) {
      return apiFor(this)
    },
  })
}
