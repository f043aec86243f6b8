// A mock Keycloak on loopback. It issues tokens with the size and shape of Keycloak's, and serves
// their public key. It reports no events, introspects every token as active, and grants one
// permission.
import { createHash, generateKeyPairSync, randomUUID, sign } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { text } from 'node:stream/consumers'

export const AUDIENCE = 'demo-api'

export interface Issuer {
  url: string
  /** The key that verifies the tokens' signatures, in PEM format. */
  publicKey: string
  /** Signs any payload as a JWT with the realm's key, and adds no claims. */
  sign: (payload: object) => string
  /** Returns an access token for a new random user. `claims` override the defaults. */
  issueToken: (claims?: object) => string
  /** The claims of the token in each introspection request so far. */
  introspectedClaims: Array<Record<string, unknown>>
  close: () => void
}

const encodeJson = (value: object): string =>
  Buffer.from(JSON.stringify(value)).toString('base64url')

const sha256 = (text: string): string => createHash('sha256').update(text).digest('base64url')

interface DpopClient {
  /** The claim that binds an access token to the client's key (RFC 9449, section 6.1). */
  cnf: object
  /** Returns a new proof for a GET request to `url`. */
  createProof: (url: string, token: string) => string
}

/** Creates a DPoP client with an ES256 key, the kind that browser clients use. */
export function createDpopClient(): DpopClient {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const { crv, kty, x, y } = publicKey.export({ format: 'jwk' })
  const header = encodeJson({ alg: 'ES256', typ: 'dpop+jwt', jwk: { crv, kty, x, y } })
  return {
    // The key's thumbprint (RFC 7638) hashes exactly these members, in this order.
    cnf: { jkt: sha256(JSON.stringify({ crv, kty, x, y })) },
    createProof(url, token) {
      const payload = encodeJson({
        jti: randomUUID(),
        htm: 'GET',
        htu: url,
        iat: Math.floor(Date.now() / 1000),
        ath: sha256(token),
      })
      const signingInput = `${header}.${payload}`
      const signature = sign('sha256', Buffer.from(signingInput), {
        key: privateKey,
        dsaEncoding: 'ieee-p1363',
      })
      return `${signingInput}.${signature.toString('base64url')}`
    },
  }
}

/**
 * Starts the mock Keycloak on a free port, with a new signing key for the algorithm `alg`.
 *
 * Use EdDSA when a scenario needs so many tokens that signing them with RSA would take too long.
 * `typ` goes into the header of each token.
 */
export async function startIssuer(alg: 'RS256' | 'EdDSA', typ = 'JWT'): Promise<Issuer> {
  const { privateKey, publicKey } =
    alg === 'RS256'
      ? generateKeyPairSync('rsa', { modulusLength: 2048 })
      : generateKeyPairSync('ed25519')
  const kid = Buffer.from(randomUUID().slice(0, 32)).toString('base64url')
  const pem = publicKey.export({ type: 'spki', format: 'pem' }).toString()
  const introspectedClaims: Issuer['introspectedClaims'] = []
  function introspect(token: string | null): object {
    const payload = Buffer.from(token?.split('.')[1] ?? '', 'base64url').toString()
    const claims = JSON.parse(payload) as Record<string, unknown>
    introspectedClaims.push(claims)
    return { ...claims, active: true }
  }
  // Keyed by the last segment of the URL. Every other URL, such as a poll for events, returns `[]`.
  const endpoints: Record<string, (form: URLSearchParams) => object> = {
    'openid-configuration': () => ({
      issuer: url,
      jwks_uri: `${url}/protocol/openid-connect/certs`,
      introspection_endpoint: `${url}/protocol/openid-connect/token/introspect`,
    }),
    certs: () => ({ keys: [{ ...publicKey.export({ format: 'jwk' }), kid, alg, use: 'sig' }] }),
    // The token endpoint serves permission requests, and the sign-in of the API's service account.
    token: (form) =>
      form.has('permission')
        ? [{ rsid: 'orders', rsname: 'orders', scopes: ['view'] }]
        : { access_token: issueToken(), expires_in: 300 },
    introspect: (form) => introspect(form.get('token')),
    // The admin API's `events/config`. With the `watch` option, the plugin polls Keycloak's events.
    // It calls this endpoint to check that the realm saves them.
    config: () => ({ adminEventsEnabled: true, eventsEnabled: true }),
  }
  const server = createServer(async (request, response) => {
    const lastSegment = request.url?.split('/').at(-1) ?? ''
    const body = endpoints[lastSegment]?.(new URLSearchParams(await text(request))) ?? []
    response.setHeader('content-type', 'application/json').end(JSON.stringify(body))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/realms/demo`

  const header = encodeJson({ alg, typ, kid })
  const signPayload = (payload: object): string => {
    const signingInput = `${header}.${encodeJson(payload)}`
    // EdDSA has its own built-in hash, so Node requires null as the digest.
    const digest = alg === 'RS256' ? 'sha256' : null
    const signature = sign(digest, Buffer.from(signingInput), privateKey)
    return `${signingInput}.${signature.toString('base64url')}`
  }
  const issueToken = (claims?: object): string => {
    const iat = Math.floor(Date.now() / 1000)
    const username = randomUUID().slice(0, 8)
    return signPayload({
      exp: iat + 3600,
      iat,
      // Keycloak prefixes a token's id with its kind: online session (on), regular token (rt), and
      // resource owner password grant (ro).
      jti: `onrtro:${randomUUID()}`,
      iss: url,
      aud: AUDIENCE,
      sub: randomUUID(),
      typ: 'Bearer',
      azp: 'demo-cli',
      sid: randomUUID().slice(12),
      acr: '1',
      realm_access: { roles: ['ADMIN', 'USER'] },
      scope: 'email profile',
      email_verified: false,
      name: `Demo ${username}`,
      preferred_username: username,
      given_name: 'Demo',
      family_name: username,
      email: `${username}@example.com`,
      // An EdDSA signature is shorter, so pad the token to about the size of an RS256 token.
      ...(alg === 'EdDSA' && { padding: randomUUID().repeat(5) }),
      ...claims,
    })
  }
  return {
    url,
    publicKey: pem,
    sign: signPayload,
    issueToken,
    introspectedClaims,
    close: () => void server.close(),
  }
}
