import type { FastifyRequest } from 'fastify'
import { pathOf, publicUrl } from '../http/resource.js'
import { show } from '../lib/show.js'
import { Refusal } from '../refusal.js'
import type { BrowserSettings } from './options.js'

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS']
/** It travels in a cookie. */
const MAX_RETURN_LENGTH = 1000

/** The app's own address and its front ends': who may use the cookie, and where a browser may be sent. */
export class AppUrls {
  readonly #appUrl: string
  readonly #prefix: string
  readonly #origins: readonly string[]
  readonly home: string

  constructor({ appUrl, frontendOrigins }: BrowserSettings, prefix: string) {
    this.#appUrl = appUrl
    this.#prefix = prefix.replace(/\/$/, '')
    this.#origins = [new URL(appUrl).origin, ...frontendOrigins]
    this.home = new URL(`${appUrl}/`).href
  }

  /** The public URL of one of our routes. */
  urlOf(route: string): string {
    return publicUrl(this.#appUrl, this.#prefix + route)
  }

  isRoute({ routeOptions }: FastifyRequest, route: string): boolean {
    return routeOptions.url === this.#prefix + route
  }

  /** The public URL that a request was for, with its query. */
  pageOf(request: FastifyRequest): string {
    return (
      publicUrl(this.#appUrl, pathOf(request)) + (/\?[^#]*/.exec(request.originalUrl)?.[0] ?? '')
    )
  }

  /** The address as a browser would understand it, if that is on one of our origins. A path lies beneath `appUrl`, whether it says so or not. */
  allowedUrl(address: unknown): string | undefined {
    if (
      typeof address !== 'string' ||
      !/^(\/|https?:\/\/)/.test(address) ||
      !URL.canParse(address, this.home)
    )
      return undefined
    const url = new URL(address, this.home)
    if (!this.#origins.includes(url.origin) || url.username + url.password !== '') return undefined
    const isPath = address.startsWith('/') && url.origin === this.#origins[0]
    const href = isPath ? publicUrl(this.#appUrl, url.pathname) + url.search + url.hash : url.href
    return href.length <= MAX_RETURN_LENGTH ? href : undefined
  }

  /** Browsers attach cookies to other sites' requests too. Reads are kept from them by CORS; writes and WebSockets are not. */
  checkOrigin({ method, headers }: FastifyRequest): Refusal | undefined {
    if (
      SAFE_METHODS.includes(method) &&
      headers.upgrade?.toLowerCase().includes('websocket') !== true
    )
      return undefined
    // Under `Referrer-Policy: no-referrer`, a page's own forms say "null".
    if (
      this.#origins.includes(headers.origin ?? '') ||
      (headers.origin === 'null' && headers['sec-fetch-site'] === 'same-origin')
    )
      return undefined
    return new Refusal('access_denied', {
      expected: `an Origin of ${show(this.#origins)}`,
      actual: show(headers.origin),
      hint: 'A write by cookie must come from appUrl or one of frontendOrigins. Other clients send a bearer token.',
    })
  }
}

/** Whether the browser will show the answer as a page. */
export function isNavigation({ headers }: FastifyRequest): boolean {
  const { 'sec-fetch-mode': mode, 'sec-fetch-dest': destination, accept } = headers
  const wantsPage =
    accept?.includes('text/html') === true && headers['x-requested-with'] !== 'XMLHttpRequest'
  // A service worker that passes a navigation on loses the destination, and may lose the mode.
  if (destination === 'empty')
    return (
      mode === 'navigate' ||
      (mode === 'same-origin' && wantsPage && headers['upgrade-insecure-requests'] === '1')
    )
  // Node's own fetch sends a mode and no destination.
  return destination === undefined ? mode === 'navigate' || wantsPage : destination === 'document'
}
