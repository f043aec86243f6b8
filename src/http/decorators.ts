// What the plugin adds to the app and to its requests.
import type { FastifyInstance, FastifyRequest } from 'fastify'
import type { Access } from '../access/requirement.js'
import type { Principal } from '../principal.js'
import { Refusal } from '../refusal.js'
import { malformed } from '../token/decode.js'
import type { Authenticator } from './authenticator.js'
import { tokenMissing } from './credentials.js'
import { callerOf, STATE } from './request-state.js'
import type { RouteAccess, RouteTable } from './route-table.js'

/** `app.realmgate` */
export interface Realmgate {
  /** Whether tokens can be judged now. With `watch`, not while Keycloak has rejected the client's credentials and never accepted them. */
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
    setNotFoundHandler(
      options: { config: FastifyContextConfig },
      handler: import('fastify').RouteHandlerMethod,
    ): this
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

export function decorateApp(
  app: FastifyInstance,
  authenticator: Authenticator,
  table: RouteTable,
  isReady: () => boolean,
): void {
  app.decorate('realmgate', {
    isReady,
    routes: () => table.routes(),
    async verify(token: unknown) {
      const caller =
        typeof token === 'string'
          ? await authenticator.fromToken(
              { scheme: 'Bearer', token },
              false,
              authenticator.waiterFor(),
            )
          : malformed('not a string')
      if (!(caller instanceof Refusal)) return caller.principal
      app.log.info({ code: caller.code, ...caller.reason }, 'realmgate: refused')
      throw caller
    },
  } satisfies Realmgate)
}

export function decorateRequests(app: FastifyInstance): void {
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
    const caller = callerOf(this)
    if (caller) return caller.principal
    throw tokenMissing(this.headers.authorization)
  })
}
