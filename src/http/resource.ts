import type { FastifyInstance, FastifyRequest } from 'fastify'
import { PROOF_ALGORITHMS } from '../token/proof.js'
import { OWN_ROUTE } from './route-table.js'

const WELL_KNOWN = '/.well-known/oauth-protected-resource'

/** The path as the client sent it, also from a target in absolute form. */
export const pathOf = (request: FastifyRequest): string =>
  request.originalUrl.replace(/^https?:\/\/[^/?#]*/i, '').split(/[?#]/)[0] || '/'

/** A path of this server under its public URL. A proxy may or may not have stripped that URL's own path. */
export function publicUrl(base: string, path: string): string {
  const { origin, pathname } = new URL(base)
  const basePath = pathname === '/' ? '' : pathname
  return origin + (`${path}/`.startsWith(`${basePath}/`) ? path : basePath + path)
}

interface MetadataFacts {
  readonly issuers: readonly string[]
  readonly scopes: readonly string[] | undefined
  readonly acceptsCertificates: boolean
}

/** This API as its clients see it. No header of a request has a say in that. */
export class Resource {
  readonly #url: string
  readonly #basePath: string
  readonly metadataUrl: string

  /** `prefix` is that of the plugin's scope. */
  constructor(url: string, prefix: string) {
    const { origin, pathname } = new URL(url)
    this.#url = url
    this.#basePath = pathname === '/' ? '' : pathname
    // RFC 9728, section 3.1. A scope with a prefix can serve nothing at the root, so it points to its own copy.
    this.metadataUrl =
      prefix === ''
        ? origin + WELL_KNOWN + this.#basePath
        : publicUrl(url, prefix.replace(/\/$/, '') + WELL_KNOWN)
  }

  /** The URLs that the client may have asked for: a path that starts like ours does not tell whether the proxy stripped it. */
  urlsOf(request: FastifyRequest): string[] {
    const path = pathOf(request)
    const base = new URL(this.#url).origin + this.#basePath
    return [...new Set([publicUrl(this.#url, path), base + path, ...(path === '/' ? [base] : [])])]
  }

  /** RFC 9728, section 2. Tenants are not listed: their names are not public. */
  serveMetadata(
    app: FastifyInstance,
    { issuers, scopes, acceptsCertificates }: MetadataFacts,
  ): void {
    const metadata = {
      resource: this.#url,
      ...(issuers.length > 0 && { authorization_servers: issuers }),
      ...(scopes && { scopes_supported: scopes }),
      bearer_methods_supported: ['header'],
      ...(acceptsCertificates && { tls_client_certificate_bound_access_tokens: true }),
      dpop_signing_alg_values_supported: PROOF_ALGORITHMS,
    }
    for (const path of new Set([WELL_KNOWN, WELL_KNOWN + this.#basePath.replaceAll(':', '::')])) {
      app.get(path, { config: OWN_ROUTE, schema: { hide: true } }, async () => metadata)
    }
  }
}
