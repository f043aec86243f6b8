// Tokens of the size and shape of Keycloak's, and a loopback server for their key. It has no events, calls every token active, and grants one permission.
import { createHash, generateKeyPairSync, randomUUID, sign } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { text } from 'node:stream/consumers'

export const AUDIENCE = 'demo-api'

export interface Issuer {
  url: string
  publicKey: string
  /** Signs anything with the realm's key. */
  sign: (payload: object) => string
  token: (claims?: object) => string
  /** The claims of each token that a server has asked about. */
  asked: Array<Record<string, unknown>>
  close: () => void
}

const encode = (value: object): string => Buffer.from(JSON.stringify(value)).toString('base64url')

const sha256 = (text: string): string => createHash('sha256').update(text).digest('base64url')

/** A client with an ES256 key, as browsers have. */
export function dpopClient(): { cnf: object; proof: (url: string, token: string) => string } {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  const { crv, kty, x, y } = publicKey.export({ format: 'jwk' })
  const header = encode({ alg: 'ES256', typ: 'dpop+jwt', jwk: { crv, kty, x, y } })
  return {
    cnf: { jkt: sha256(JSON.stringify({ crv, kty, x, y })) },
    proof(htu, token) {
      const input = `${header}.${encode({ jti: randomUUID(), htm: 'GET', htu, iat: Math.floor(Date.now() / 1000), ath: sha256(token) })}`
      return `${input}.${sign('sha256', Buffer.from(input), { key: privateKey, dsaEncoding: 'ieee-p1363' }).toString('base64url')}`
    },
  }
}

/** EdDSA is for runs that need more tokens than RSA can sign in time. */
export async function startIssuer(alg: 'RS256' | 'EdDSA', typ = 'JWT'): Promise<Issuer> {
  const { privateKey, publicKey } =
    alg === 'RS256'
      ? generateKeyPairSync('rsa', { modulusLength: 2048 })
      : generateKeyPairSync('ed25519')
  const kid = Buffer.from(randomUUID().slice(0, 32)).toString('base64url')
  const pem = publicKey.export({ type: 'spki', format: 'pem' }).toString()
  const asked: Issuer['asked'] = []
  function claimsAsked(text: string | null): object {
    asked.push(
      JSON.parse(Buffer.from(text?.split('.')[1] ?? '', 'base64url').toString()) as Record<
        string,
        unknown
      >,
    )
    return asked.at(-1) ?? {}
  }
  const answers: Record<string, (form: URLSearchParams) => object> = {
    'openid-configuration': () => ({
      issuer: url,
      jwks_uri: `${url}/protocol/openid-connect/certs`,
      introspection_endpoint: `${url}/protocol/openid-connect/token/introspect`,
    }),
    certs: () => ({ keys: [{ ...publicKey.export({ format: 'jwk' }), kid, alg, use: 'sig' }] }),
    token: (form) =>
      form.has('permission')
        ? [{ rsname: 'orders', scopes: ['view'] }]
        : { access_token: token(), expires_in: 300 },
    introspect: (form) => ({ ...claimsAsked(form.get('token')), active: true }),
    config: () => ({ adminEventsEnabled: true, eventsEnabled: true }),
  }
  const server = createServer(async (request, response) => {
    const body =
      answers[request.url?.split('/').at(-1) ?? '']?.(new URLSearchParams(await text(request))) ??
      []
    response.setHeader('content-type', 'application/json').end(JSON.stringify(body))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/realms/demo`

  const header = encode({ alg, typ, kid })
  const signPayload = (payload: object): string => {
    const input = `${header}.${encode(payload)}`
    return `${input}.${sign(alg === 'RS256' ? 'sha256' : null, Buffer.from(input), privateKey).toString('base64url')}`
  }
  const token = (claims?: object): string => {
    const iat = Math.floor(Date.now() / 1000)
    const name = randomUUID().slice(0, 8)
    return signPayload({
      exp: iat + 3600,
      iat,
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
      name: `Demo ${name}`,
      preferred_username: name,
      given_name: 'Demo',
      family_name: name,
      email: `${name}@example.com`,
      // Makes up for the shorter signature.
      ...(alg === 'EdDSA' && { padding: randomUUID().repeat(5) }),
      ...claims,
    })
  }
  return { url, publicKey: pem, sign: signPayload, token, asked, close: () => void server.close() }
}
