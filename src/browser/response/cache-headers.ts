// What a cache may do with an answer that depends on who asks.
import type { FastifyReply } from 'fastify'
import onHeaders from 'on-headers'
import { isNavigation } from '../app-urls.js'
import type { Cookies } from '../session/cookies.js'

/** A proxy or a CDN follows these in place of Cache-Control. */
const FOR_SHARED_CACHES = /^(x-accel-expires|surrogate-control|edge-control|.+-cache-control)$/
/** `private="…"` keeps only those headers from being shared. */
const SHARING = /^(public|private|s-maxage|proxy-revalidate)\b/i

const GUARDED = Symbol('realmgate.guarded')

export class CacheHeaders {
  readonly #cookies: Cookies

  constructor(cookies: Cookies) {
    this.#cookies = cookies
  }

  /** The headers are mended as they leave, so that no handler, later hook or raw write can undo it. */
  preventSharedCaching(reply: FastifyReply & { [GUARDED]?: true }): void {
    if (reply[GUARDED]) return
    reply[GUARDED] = true
    onHeaders(reply.raw, () => this.#mend(reply))
  }

  #mend(reply: FastifyReply): void {
    const { raw, request } = reply
    const valuesOf = (name: string): string[] =>
      String(raw.getHeader(name) ?? '').match(/[^\s,"](?:[^,"]|"[^"]*")*/g) ?? []
    for (const name of raw.getHeaderNames())
      if (FOR_SHARED_CACHES.test(name)) raw.removeHeader(name)
    // Back shows a page from the browser's cache without asking, even after a sign-out, unless it was never stored.
    const isUnstorable =
      this.#cookies.hasWritten(reply) || (isNavigation(request) && Boolean(request.principal))
    const kept = valuesOf('cache-control').filter((directive) => !SHARING.test(directive))
    raw.setHeader(
      'cache-control',
      isUnstorable || kept.includes('no-store') ? 'no-store' : ['private', ...kept].join(', '),
    )
    // The browser's own cache outlives a sign-out too.
    raw.setHeader('vary', [...valuesOf('vary'), 'Cookie'].join(', '))
  }
}
