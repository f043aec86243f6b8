import type { AddressInfo } from 'node:net'
import Fastify from 'fastify'
import {
  calculateJwkThumbprint,
  exportJWK,
  generateKeyPair,
  SignJWT,
  type CryptoKey,
  type JWK,
} from 'jose'
import * as v from 'valibot'
import type { Json } from '../lib/json.js'
import { strictObject, nonEmptyArray, parseOrThrow, nonBlankString } from '../lib/schema.js'
import { importErrors } from '../realm-file/model-limits.js'
import { loadRealm } from '../realm-file/model.js'
import { buildClaims, type IssuerSetup, type TokenOptions } from './claims.js'
import { validateGrant } from './grants.js'
import { warnOnce } from './warnings.js'

export interface TestIssuerOptions {
  /**
   * The path of a realm file or export folder. Tokens then have the claims Keycloak would issue.
   */
  realmFile?: string
  /**
   * The tokens' `aud`. Default: what the realm file's mappers produce, or `demo-api` without a
   * realm file.
   */
  audience?: string | readonly string[]
}

export interface TestIssuer {
  /** The value for the plugin's `issuer` option. */
  url: string
  token: (options?: TokenOptions) => Promise<string>
  /** Signs later tokens with a new key. As in Keycloak, the old keys stay in the key set. */
  rotateKey: () => Promise<void>
  close: () => Promise<void>
}

const optionsSchema = strictObject({
  realmFile: v.optional(nonBlankString),
  audience: v.optional(
    v.union(
      [nonBlankString, nonEmptyArray(nonBlankString)],
      'must be a client id or a list of them',
    ),
  ),
})

const tokenOptionsSchema = strictObject({
  username: v.optional(nonBlankString),
  roles: v.optional(
    v.array(
      v.union(
        [nonBlankString, strictObject({ client: nonBlankString, name: nonBlankString })],
        "must be a role's name, or { client, name }",
      ),
      'must be a list',
    ),
  ),
  claims: v.optional(v.custom<Json>((value) => typeof value === 'object', 'must be an object')),
})

async function generateSigningKey(): Promise<{ privateKey: CryptoKey; jwk: JWK }> {
  const { privateKey, publicKey } = await generateKeyPair('RS256')
  const jwk = await exportJWK(publicKey)
  return {
    privateKey,
    jwk: { ...jwk, kid: await calculateJwkThumbprint(jwk), alg: 'RS256', use: 'sig' },
  }
}

/**
 * Starts a server that imitates one Keycloak realm: discovery, signing keys and the token endpoint.
 * It always listens on 127.0.0.1. `address.hostname` only sets the host in the issuer URL.
 */
export async function startIssuer(
  options: TestIssuerOptions,
  address: { port: number; hostname: string },
): Promise<TestIssuer> {
  const { realmFile, audience } = parseOrThrow(optionsSchema, options, 'startTestIssuer: options')
  const realm = realmFile === undefined ? undefined : loadRealm(realmFile, process.env)
  if (realm) {
    for (const problem of importErrors(realm).certain) {
      warnOnce(
        realm,
        'REALMGATE_IMPORT_REFUSED',
        `Keycloak would not import ${realmFile}: ${problem}`,
      )
    }
  }
  const realmPath = `/realms/${encodeURIComponent(realm?.name ?? 'test')}`
  let signingKey = await generateSigningKey()
  const publishedKeys = [signingKey.jwk]

  const app = Fastify({ forceCloseConnections: true })
  // The URL contains the port, which is known only after `listen`.
  const createSetup = (): IssuerSetup => ({
    url: `http://${address.hostname}:${(app.server.address() as AddressInfo).port}${realmPath}`,
    realm,
    audience,
  })
  const sign = (claims: Json): Promise<string> =>
    new SignJWT(claims)
      .setProtectedHeader({ alg: 'RS256', typ: 'JWT', kid: signingKey.jwk.kid })
      .sign(signingKey.privateKey)

  app.addContentTypeParser(
    'application/x-www-form-urlencoded',
    { parseAs: 'string' },
    (_request, body, done) => done(null, new URLSearchParams(body as string)),
  )
  app.get('/realms/:name/.well-known/openid-configuration', async (request, reply) => {
    if (!request.url.startsWith(`${realmPath}/`)) {
      return reply.code(404).send({ error: 'Realm does not exist' })
    }
    return {
      issuer: issuerSetup.url,
      jwks_uri: `${issuerSetup.url}/protocol/openid-connect/certs`,
      token_endpoint: `${issuerSetup.url}/protocol/openid-connect/token`,
      grant_types_supported: ['password', 'client_credentials'],
    }
  })
  app.get('/realms/:name/protocol/openid-connect/certs', async () => ({ keys: publishedKeys }))
  app.route({
    method: ['POST', 'OPTIONS'],
    url: '/realms/:name/protocol/openid-connect/token',
    async handler({ method, headers, body }, reply) {
      // Allow CORS for Swagger UI on another loopback port. No other origin may read a token.
      if (/^http:\/\/(localhost|127\.0\.0\.1)(:\d+)?$/.test(headers.origin ?? '')) {
        reply.headers({
          'access-control-allow-origin': headers.origin,
          'access-control-allow-headers': 'authorization, x-requested-with',
        })
      }
      if (method === 'OPTIONS') return reply.code(204).send()
      const form = body instanceof URLSearchParams ? body : new URLSearchParams()
      const grant = validateGrant(realm, form, headers.authorization)
      if ('error' in grant) {
        return reply
          .code(grant.statusCode)
          .send({ error: grant.error, error_description: grant.error_description })
      }
      const claims = buildClaims(
        issuerSetup,
        { username: grant.username, claims: { azp: grant.clientId } },
        form.get('scope')?.split(' '),
      )
      reply.header('cache-control', 'no-store')
      return {
        access_token: await sign(claims),
        expires_in: Number(claims.exp) - Number(claims.iat),
        token_type: 'Bearer',
        scope: claims.scope,
      }
    },
  })
  await app.listen({ host: '127.0.0.1', port: address.port })
  const issuerSetup = createSetup()

  return {
    url: issuerSetup.url,
    token: async (tokenOptions = {}) =>
      sign(
        buildClaims(issuerSetup, parseOrThrow(tokenOptionsSchema, tokenOptions, 'token: options')),
      ),
    async rotateKey() {
      signingKey = await generateSigningKey()
      publishedKeys.unshift(signingKey.jwk)
    },
    close: async () => void (await app.close()),
  }
}
