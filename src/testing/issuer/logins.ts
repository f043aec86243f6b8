// The code flow with PKCE (RFC 6749, section 4.1; RFC 7636), from the login request to its code.
import { hash, randomUUID } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { show } from '../../lib/show.js'
import { isLoopback } from '../../lib/url.js'
import type { Client } from '../../realm/model/clients.js'
import { acceptsRedirectUri } from '../../realm/model/redirect-uris.js'
import type { ClientJson } from '../../realm/model/representation.js'
import { reachableAcrValuesOf } from '../token-request.js'
import type { Grant, IssuerSetup } from './claims.js'
import { isActive, type Session } from './directory.js'
import { invalidGrant, invalidRequest, OAuthError } from './oauth-error.js'
import { parseScopes } from './scopes.js'

const MAX_PENDING = 1000
const CODE_LIFETIME_MS = 60_000
export const REQUEST_URI_PREFIX = 'urn:ietf:params:oauth:request_uri:'

/** A login request whose client and redirect URI have been checked. */
export interface LoginRequest {
  readonly parameters: URLSearchParams
  readonly clientId: string
  readonly client: Client | undefined
  readonly redirectUri: string
  readonly isPushed: boolean
}

interface Code {
  readonly request: LoginRequest
  readonly grant: Grant
  readonly expiresAtMs: number
}

/**
 * Whether the browser may be sent to this address: one on this machine, or one that the realm file
 * lists for the client. A wildcard never admits another host.
 */
export function isAllowedRedirect(client: ClientJson | undefined, uri: string): boolean {
  if (!/^https?:\/\//.test(uri) || !URL.canParse(uri)) return false
  if (isLoopback(uri)) return true
  if (!client) return false
  const { origin } = new URL(uri)
  const redirectUris = client.redirectUris?.filter((pattern) =>
    `${pattern.startsWith('/') ? client.rootUrl : ''}${pattern}/`.startsWith(`${origin}/`),
  )
  return acceptsRedirectUri({ ...client, redirectUris }, uri.split(/[?#]/, 1).join())
}

export class Logins {
  readonly #setup: IssuerSetup
  /** The requests that wait for the login page's form, or that a client has pushed. */
  readonly #pending = new LRUCache<string, LoginRequest>({ max: MAX_PENDING })
  readonly #codes = new LRUCache<string, Code>({ max: MAX_PENDING })

  constructor(setup: IssuerSetup) {
    this.#setup = setup
  }

  /**
   * Throws if the client or the redirect URI is wrong, since the error cannot be sent back then.
   * `isFromBrowser` is false if nobody can follow the redirect. Without a realm file, any address
   * will do in that case.
   */
  parse(parameters: URLSearchParams, isFromBrowser: boolean): LoginRequest {
    const { realm } = this.#setup
    const requestUri = parameters.get('request_uri')
    const pushed =
      requestUri === null ? undefined : this.take(requestUri.slice(REQUEST_URI_PREFIX.length))
    const request = pushed ?? {
      parameters,
      clientId: parameters.get('client_id') ?? '',
      client: realm?.clients.find(({ id }) => id === parameters.get('client_id')),
      redirectUri: parameters.get('redirect_uri') ?? '',
      isPushed: false,
    }
    const { clientId, client, redirectUri } = request
    if (clientId === '' || (realm && !client)) {
      throw invalidRequest(`The realm has no enabled client ${show(clientId)}`)
    }
    const acceptsAny = !realm && !isFromBrowser && URL.canParse(redirectUri)
    if (acceptsAny || isAllowedRedirect(client?.json, redirectUri)) return request
    throw invalidRequest(
      `The redirect_uri ${show(redirectUri)} is not on this machine, and the realm file does not list it for ${show(clientId)}`,
    )
  }

  /** Returns the error to send back to the client, if the request cannot succeed. */
  findProblem({ parameters, client, isPushed }: LoginRequest): OAuthError | undefined {
    const attributes = client?.json.attributes ?? {}
    const method = parameters.get('code_challenge_method')
    if (parameters.get('response_type') !== 'code') {
      return new OAuthError(
        400,
        'unsupported_response_type',
        'The test issuer has only the code flow',
      )
    }
    if (client?.flows.code === false) {
      return new OAuthError(400, 'unauthorized_client', 'The client has Standard flow switched off')
    }
    if (!['query', 'fragment'].includes(parameters.get('response_mode') ?? 'query')) {
      return invalidRequest('The test issuer has only the response modes query and fragment')
    }
    if (parameters.get('prompt') === 'create' || parameters.has('kc_action')) {
      return invalidRequest('The test issuer has no sign-up or account pages. Use a real Keycloak')
    }
    const hasChallenge = parameters.has('code_challenge')
    if (hasChallenge ? method !== 'S256' : attributes['pkce.code.challenge.method']) {
      return invalidRequest('The request needs a code_challenge with the method S256')
    }
    if (attributes['require.pushed.authorization.requests'] === 'true' && !isPushed) {
      return invalidRequest('The client requires a pushed authorization request')
    }
    try {
      parseScopes(this.#setup.realm, client, parameters)
      return undefined
    } catch (error) {
      return error as OAuthError
    }
  }

  /** Stores a request, and returns the id with which `take` finds it. */
  hold(request: LoginRequest): string {
    const id = randomUUID()
    this.#pending.set(id, request)
    return id
  }

  take(id: string): LoginRequest {
    const request = this.#pending.get(id)
    if (request) return request
    throw invalidRequest(
      'This sign-in is unknown, perhaps after a restart. Start it again from your app',
    )
  }

  /** Returns the URL that sends the browser back to the client, with a code or with an error. */
  responseUrl(request: LoginRequest, result: Session | OAuthError): URL {
    const { parameters, redirectUri } = request
    const state = parameters.get('state')
    const response = new URLSearchParams({
      ...(result instanceof OAuthError
        ? { error: result.error, error_description: result.message }
        : { session_state: result.id, code: this.#issueCode(request, result) }),
      ...(state !== null && { state }),
      iss: this.#setup.url,
    })
    const url = new URL(redirectUri)
    if (parameters.get('response_mode') === 'fragment') url.hash = response.toString()
    else for (const [name, value] of response) url.searchParams.set(name, value)
    return url
  }

  /** Uses up the code of a token request. */
  redeem(clientId: string, form: URLSearchParams): { grant: Grant; nonce: string | undefined } {
    const code = this.#codes.get(form.get('code') ?? '')
    this.#codes.delete(form.get('code') ?? '')
    if (
      code?.grant.clientId !== clientId ||
      Date.now() > code.expiresAtMs ||
      !isActive(code.grant.session)
    ) {
      throw invalidGrant('Code not valid')
    }
    const { parameters, redirectUri } = code.request
    if (form.get('redirect_uri') !== redirectUri) throw invalidGrant('Incorrect redirect_uri')
    const verifier = form.get('code_verifier')
    const challenge = verifier === null ? null : hash('sha256', verifier, 'base64url')
    if (challenge !== parameters.get('code_challenge')) {
      throw invalidGrant('PKCE verification failed')
    }
    return { grant: code.grant, nonce: parameters.get('nonce') ?? undefined }
  }

  #issueCode(request: LoginRequest, session: Session): string {
    const { clientId, client, parameters } = request
    const scopes = parseScopes(this.#setup.realm, client, parameters)
    const code = randomUUID()
    // No second factor is asked for. Like Keycloak, it gives the lowest of the levels that it knows.
    const { realm } = this.#setup
    const wanted = parameters.get('acr_values')?.split(' ') ?? []
    const acr = (realm && client ? reachableAcrValuesOf(realm, client) : wanted).find((value) =>
      wanted.includes(value),
    )
    const grant = { session, clientId, client, scopes, acr }
    this.#codes.set(code, { request, grant, expiresAtMs: Date.now() + CODE_LIFETIME_MS })
    return code
  }
}
