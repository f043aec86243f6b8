import type { FastifyInstance, FastifyRequest } from 'fastify'
import { PROOF_ALGORITHMS } from '../token/dpop.js'
import { OWN_ROUTE } from './route-table.js'

const WELL_KNOWN = '/.well-known/oauth-protected-resource'

/** This API as its clients see it. No header of a request has a say in that. */
export class Resource {
  readonly #url: string
  readonly #origin: string
  readonly #basePath: string
  readonly metadataUrl: string

  /** `prefix` is that of the plugin's scope. */
  constructor(url: string, prefix: string) {
    const { origin, pathname } = new URL(url)
    this.#url = url
    this.#origin = origin
    this.#basePath = pathname === '/' ? '' : pathname
    // RFC 9728, section 3.1. A scope with a prefix can serve nothing at the root, so it points to its own copy.
    this.metadataUrl = prefix === '' ? origin + WELL_KNOWN + this.#basePath : this.#publicUrl(prefix.replace(/\/$/, '') + WELL_KNOWN)
  }

  urlOf(request: FastifyRequest): string {
    return this.#publicUrl(request.originalUrl.replace(/^https?:\/\/[^/?#]*/i, '').split(/[?#]/)[0] || '/')
  }

  /** RFC 9728, section 2. Tenants are not listed: their names are not public. */
  serveMetadata(app: FastifyInstance, issuers: readonly string[]): void {
    const metadata = {
      resource: this.#url,
      ...(issuers.length > 0 && { authorization_servers: issuers }),
      bearer_methods_supported: ['header'],
      dpop_signing_alg_values_supported: PROOF_ALGORITHMS,
    }
    for (const path of new Set([WELL_KNOWN, WELL_KNOWN + this.#basePath.replaceAll(':', '::')])) {
      app.get(path, { config: OWN_ROUTE, schema: { hide: true } }, async () => metadata)
    }
  }

  /** A proxy may or may not have stripped the resource's path. */
  #publicUrl(path: string): string {
    return this.#origin + (`${path}/`.startsWith(`${this.#basePath}/`) ? path : this.#basePath + path)
  }
}
