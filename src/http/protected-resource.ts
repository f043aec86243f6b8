import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import { PROOF_ALGORITHMS } from '../token/proof.js'
import { OWN_ROUTE } from './route-table.js'

const METADATA_PATH = '/.well-known/oauth-protected-resource'

/** Returns the path as the client sent it, even if the request target is an absolute URL. */
export const pathOf = (request: FastifyRequest): string =>
  request.originalUrl.replace(/^https?:\/\/[^/?#]*/i, '').split(/[?#]/)[0] || '/'

/**
 * Returns the public URL for a path of this server. A proxy may or may not have stripped the path
 * of `base`, so that prefix is added only if it is missing.
 */
export function publicUrl({ origin, pathname }: URL, path: string): string {
  const basePath = pathname === '/' ? '' : pathname
  const includesBasePath = `${path}/`.startsWith(`${basePath}/`)
  return origin + (includesBasePath ? path : basePath + path)
}

/** The metadata is public and the same for all. The app's own CORS settings take precedence. */
function allowAnyOrigin(reply: FastifyReply): void {
  if (!reply.hasHeader('access-control-allow-origin')) {
    void reply.header('access-control-allow-origin', '*')
  }
}

interface MetadataFacts {
  /** The issuer URLs of the configured realms. */
  readonly issuers: readonly string[]
  /** The `resourceScopes` option. */
  readonly scopes: readonly string[] | undefined
  readonly acceptsCertificates: boolean
}

/**
 * This API as an OAuth protected resource (RFC 9728): its public URLs and its metadata. The origin
 * comes from the `resourceUrl` option, never from request headers such as `Host`.
 */
export class ProtectedResource {
  readonly #url: string
  readonly #parsedUrl: URL
  readonly #basePath: string
  readonly metadataUrl: string

  /** `prefix` is the route prefix of the Fastify scope that the plugin is registered in. */
  constructor(url: string, prefix: string) {
    this.#url = url
    this.#parsedUrl = new URL(url)
    const { origin, pathname } = this.#parsedUrl
    this.#basePath = pathname === '/' ? '' : pathname
    // RFC 9728, section 3.1 puts the metadata at the root. A scope with a prefix cannot serve that
    // path, so it advertises the copy under its prefix.
    this.metadataUrl =
      prefix === ''
        ? origin + METADATA_PATH + this.#basePath
        : publicUrl(this.#parsedUrl, prefix.replace(/\/$/, '') + METADATA_PATH)
  }

  /**
   * Returns the URLs that the client may have requested, to compare with a DPoP proof. There can be
   * several. With the base path `/api`, the path `/api/a` may be what the client sent, or what
   * remains after a proxy stripped the base path from `/api/api/a`.
   */
  urlsOf(request: FastifyRequest): string[] {
    const path = pathOf(request)
    const base = this.#parsedUrl.origin + this.#basePath
    const urls = [publicUrl(this.#parsedUrl, path), base + path, ...(path === '/' ? [base] : [])]
    return [...new Set(urls)]
  }

  /**
   * Serves the protected resource metadata (RFC 9728, section 2). Tenants are not listed, because
   * their names are not public.
   */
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
    // In a Fastify route, `::` is a literal colon.
    for (const path of new Set([
      METADATA_PATH,
      METADATA_PATH + this.#basePath.replaceAll(':', '::'),
    ])) {
      app.get(path, { config: OWN_ROUTE, schema: { hide: true } }, async (_request, reply) => {
        allowAnyOrigin(reply)
        return metadata
      })
    }
    // MCP clients send a header of their own, so a browser sends a CORS preflight. The wildcard
    // keeps this route from colliding with one that the app has declared.
    app.options(
      `${METADATA_PATH}*`,
      { config: OWN_ROUTE, schema: { hide: true } },
      (_request, reply) => {
        allowAnyOrigin(reply)
        return reply.header('access-control-allow-headers', '*').code(204).send()
      },
    )
  }
}
