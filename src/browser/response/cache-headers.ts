import type { FastifyReply } from 'fastify'
import onHeaders from 'on-headers'
import { isNavigation } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'

/** Proxies and CDNs obey these headers instead of Cache-Control. */
const SHARED_CACHE_HEADERS = /^(x-accel-expires|surrogate-control|edge-control|.+-cache-control)$/
/**
 * The Cache-Control directives to drop. `private` is among them because `private="…"` protects only
 * the headers that it lists. A plain `private` is added back.
 */
const SHARED_CACHE_DIRECTIVES = /^(public|private|s-maxage|proxy-revalidate)\b/i

/** Matches each item of a comma-separated header. A comma inside quotes does not end an item. */
const LIST_ITEM = /[^\s,"](?:[^,"]|"[^"]*")*/g

/** Marks a reply whose headers are already set to be rewritten. */
const HAS_HEADER_LISTENER = Symbol('realmgate.guarded')

/** Stops shared caches (proxies and CDNs) from storing responses that depend on the user. */
export class CacheHeaders {
  readonly #cookies: Cookies

  constructor(cookies: Cookies) {
    this.#cookies = cookies
  }

  /**
   * Rewrites the cache headers just before they are sent, so that no handler, later hook or raw
   * write can override them.
   */
  preventSharedCaching(reply: FastifyReply & { [HAS_HEADER_LISTENER]?: true }): void {
    if (reply[HAS_HEADER_LISTENER]) return
    reply[HAS_HEADER_LISTENER] = true
    onHeaders(reply.raw, () => this.#rewriteHeaders(reply))
  }

  #rewriteHeaders(reply: FastifyReply): void {
    const { raw, request } = reply
    const valuesOf = (name: string): string[] =>
      String(raw.getHeader(name) ?? '').match(LIST_ITEM) ?? []
    for (const name of raw.getHeaderNames()) {
      if (SHARED_CACHE_HEADERS.test(name)) raw.removeHeader(name)
    }
    // No cache may store a response that sets one of the plugin's cookies, or a signed-in user's
    // page. The Back button shows a page from the browser's cache without revalidating it, even
    // after a sign-out, and only `no-store` prevents that.
    const needsNoStore =
      this.#cookies.hasWritten(reply) || (isNavigation(request) && Boolean(request.principal))
    const directives = valuesOf('cache-control').filter(
      (directive) => !SHARED_CACHE_DIRECTIVES.test(directive),
    )
    raw.setHeader(
      'cache-control',
      needsNoStore || directives.includes('no-store')
        ? 'no-store'
        : ['private', ...directives].join(', '),
    )
    // The browser's private cache also outlives a sign-out, so its entries must depend on the
    // cookie.
    raw.setHeader('vary', [...valuesOf('vary'), 'Cookie'].join(', '))
  }
}
