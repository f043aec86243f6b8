import type { FastifyRequest } from 'fastify'
import { pathOf, publicUrl } from '../http/protected-resource.js'
import { show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import type { BrowserSettings } from './options.js'

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS']
/**
 * The return URL must fit a proxy's 4 KiB of response headers, both in the login cookie and, in its
 * percent-encoded form, in the redirect to `/auth/login`.
 */
const MAX_RETURN_URL_LENGTH = 1500
const MAX_ENCODED_RETURN_URL_LENGTH = 3000
/** The values of `Sec-Fetch-Dest` for a page that is loaded inside another page. */
const FRAME_DESTINATIONS = ['iframe', 'frame', 'object', 'embed']

const isWebSocketUpgrade = ({ upgrade }: FastifyRequest['headers']): boolean =>
  upgrade?.toLowerCase().includes('websocket') === true

/**
 * The public URLs of the app and its front ends. They decide which origins may write with the
 * session cookie, and where a browser may be redirected.
 */
export class AppUrls {
  readonly #appUrl: URL
  /** The Fastify route prefix that the browser plugin is registered under. */
  readonly #prefix: string
  /** The origin of the `appUrl` option, followed by those of the `frontendOrigins` option. */
  readonly #allowedOrigins: readonly string[]
  /** The app's start page, which is the `appUrl` option with a trailing slash. */
  readonly home: string

  constructor({ appUrl, frontendOrigins }: BrowserSettings, prefix: string) {
    this.#appUrl = new URL(appUrl)
    this.#prefix = prefix.replace(/\/$/, '')
    this.#allowedOrigins = [this.#appUrl.origin, ...frontendOrigins]
    this.home = new URL(`${appUrl}/`).href
  }

  /** Returns the public URL of one of the plugin's routes, such as `/auth/login`. */
  routeUrl(route: string): string {
    return publicUrl(this.#appUrl, this.#prefix + route)
  }

  isRoute({ routeOptions }: FastifyRequest, route: string): boolean {
    return routeOptions.url === this.#prefix + route
  }

  /** Returns the public URL of a request, including its query string. */
  requestUrl(request: FastifyRequest): string {
    const queryString = /\?[^#]*/.exec(request.originalUrl)?.[0] ?? ''
    return publicUrl(this.#appUrl, pathOf(request)) + queryString
  }

  /**
   * Resolves a redirect target as a browser would. Returns `undefined` unless the result is on an
   * allowed origin, which prevents open redirects. A path is always placed under the base path of
   * `appUrl`, whether or not it starts with that base path.
   */
  allowedUrl(target: unknown): string | undefined {
    if (
      typeof target !== 'string' ||
      !/^(\/|https?:\/\/)/.test(target) ||
      !URL.canParse(target, this.home)
    ) {
      return undefined
    }
    const url = new URL(target, this.home)
    const hasCredentials = url.username !== '' || url.password !== ''
    if (!this.#allowedOrigins.includes(url.origin) || hasCredentials) return undefined
    // The origin is compared because `//host/path` also starts with a slash.
    const isPath = target.startsWith('/') && url.origin === this.#allowedOrigins[0]
    const href = isPath ? publicUrl(this.#appUrl, url.pathname) + url.search + url.hash : url.href
    const fits =
      href.length <= MAX_RETURN_URL_LENGTH &&
      encodeURIComponent(href).length <= MAX_ENCODED_RETURN_URL_LENGTH
    return fits ? href : undefined
  }

  /**
   * Returns the URL that leads back to the request's page after a sign-in. The query is dropped if
   * the URL is too long. Returns `undefined` if even the path is too long.
   */
  returnUrlOf(request: FastifyRequest): string | undefined {
    return (
      this.allowedUrl(this.requestUrl(request)) ??
      this.allowedUrl(publicUrl(this.#appUrl, pathOf(request)))
    )
  }

  /**
   * Returns a refusal for a write or a WebSocket upgrade that does not come from an allowed origin.
   * This protects against CSRF, since browsers also attach cookies to requests made by other sites.
   * CORS stops those sites from reading a response, but it does not stop writes or WebSockets.
   */
  checkOrigin({ method, headers }: FastifyRequest): Refusal | undefined {
    if (SAFE_METHODS.includes(method) && !isWebSocketUpgrade(headers)) return undefined
    // Under `Referrer-Policy: no-referrer`, even a same-origin form sends `Origin: null`.
    if (
      this.#allowedOrigins.includes(headers.origin ?? '') ||
      (headers.origin === 'null' && headers['sec-fetch-site'] === 'same-origin')
    ) {
      return undefined
    }
    return new Refusal('access_denied', {
      expected: `an Origin of ${show(this.#allowedOrigins)}`,
      actual: show(headers.origin),
      hint: 'A write request that uses the session cookie must come from the origin of the appUrl option, or from an origin in the frontendOrigins option. If the request came from your own front end, add its origin to frontendOrigins. Other clients must send a bearer token.',
    })
  }
}

export const isInFrame = ({ headers }: FastifyRequest): boolean =>
  FRAME_DESTINATIONS.includes(String(headers['sec-fetch-dest']))

/** Whether the request loads a page in a tab or a frame, as opposed to a call from a script. */
export function isNavigation(request: FastifyRequest): boolean {
  if (isInFrame(request)) return true
  const { headers } = request
  const { 'sec-fetch-mode': mode, 'sec-fetch-dest': destination, accept } = headers
  const acceptsHtml =
    accept?.includes('text/html') === true && headers['x-requested-with'] !== 'XMLHttpRequest'
  // When a service worker forwards a navigation, the destination becomes `empty`. The mode may
  // also become `same-origin`, and then only the other headers identify the navigation.
  if (destination === 'empty') {
    return (
      mode === 'navigate' ||
      (mode === 'same-origin' && acceptsHtml && headers['upgrade-insecure-requests'] === '1')
    )
  }
  // Some clients send no destination, such as Node's built-in fetch, which sends only a mode.
  return destination === undefined ? mode === 'navigate' || acceptsHtml : destination === 'document'
}
