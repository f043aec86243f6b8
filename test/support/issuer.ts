// A loopback server that plays any number of realms, signs anything, and can be made to fail.
import {
  createPrivateKey,
  createPublicKey,
  generateKeyPairSync,
  randomUUID,
  sign as signBytes,
} from 'node:crypto'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { dirname, resolve } from 'node:path'
import { text } from 'node:stream/consumers'
import { CompactSign } from 'jose'

export const now = () => Math.floor(Date.now() / 1000)

const CURVES = { ES256: 'P-256', ES384: 'P-384', ES512: 'P-521' }

let rsaKeysMade = 0

/** Making an RSA key takes as long as most tests do, so a test file's nth key is kept for the next file and the next run. */
function rsaKeyPair() {
  const file = resolve('node_modules/.cache/realmgate-test-keys', `${rsaKeysMade++}.pem`)
  if (!existsSync(file)) {
    mkdirSync(dirname(file), { recursive: true })
    const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
    writeFileSync(`${file}.${process.pid}`, privateKey.export({ type: 'pkcs8', format: 'pem' }))
    renameSync(`${file}.${process.pid}`, file)
  }
  const privateKey = createPrivateKey(readFileSync(file))
  return { privateKey, publicKey: createPublicKey(privateKey) }
}

export function makeKey(alg = 'RS256', size = 2048) {
  const { privateKey, publicKey } =
    alg === 'EdDSA'
      ? generateKeyPairSync(size === 448 ? 'ed448' : 'ed25519')
      : CURVES[alg]
        ? generateKeyPairSync('ec', { namedCurve: CURVES[alg] })
        : size === 2048
          ? rsaKeyPair()
          : generateKeyPairSync('rsa', { modulusLength: size })
  const kid = randomUUID()
  return {
    alg,
    kid,
    privateKey,
    publicKey,
    jwk: { ...publicKey.export({ format: 'jwk' }), kid, alg, use: 'sig' },
  }
}

export async function sign(payload, key, more = {}) {
  const header = { alg: key.alg, typ: 'JWT', kid: key.kid, ...more }
  if (key.jwk?.crv === 'Ed448') {
    const input = `${encode(header)}.${encode(payload)}`
    return `${input}.${signBytes(null, Buffer.from(input), key.privateKey).toString('base64url')}`
  }
  return new CompactSign(
    Buffer.from(typeof payload === 'string' ? payload : JSON.stringify(payload)),
  )
    .setProtectedHeader(header)
    .sign(key.privateKey)
}

export const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')

export const roles = (...names) => ({ realm_access: { roles: names } })

const FAULTS = {
  down: (response) => response.destroy(),
  hung: () => {},
  trickling: (response) => response.writeHead(200).write('{'),
  html: (response) => response.end('<html>Please sign in</html>'),
  huge: (response) => response.end(JSON.stringify({ keys: [], padding: 'x'.repeat(2_000_000) })),
  error: (response) => response.writeHead(500).end('{}'),
  redirect: (response) => response.writeHead(302, { location: '/elsewhere' }).end(),
}
export const FAULT_NAMES = Object.keys(FAULTS)

export async function startIssuer(t) {
  const realms = new Map()
  const server = createServer(async (request, response) => {
    issuer.calls.push(request.url)
    if (issuer.fault) return FAULTS[issuer.fault](response)
    const [, name, rest] = /^\/realms\/([^/]+)(.*)/.exec(request.url) ?? []
    const realm = realms.get(name)
    const json = (body, status = 200) =>
      response
        .writeHead(status, {
          'content-type': 'application/json',
          date: (issuer.date ?? new Date()).toUTCString(),
        })
        .end(JSON.stringify(body))
    if (!realm) return json({ error: 'Realm does not exist' }, 404)
    if (rest.endsWith('/certs')) return json({ keys: realm.jwks })
    if (rest.endsWith('/introspect')) {
      return json(
        await realm.introspect(
          new URLSearchParams(await text(request)).get('token'),
          request.headers,
        ),
      )
    }
    const endpoints = `${realm.advertised}/protocol/openid-connect`
    json({
      issuer: realm.advertised,
      jwks_uri: `${endpoints}/certs`,
      introspection_endpoint: `${endpoints}/token/introspect`,
      ...realm.discovery,
    })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    server.close()
    server.closeAllConnections()
  })

  const issuer = {
    baseUrl: `http://127.0.0.1:${server.address().port}`,
    calls: [],
    fault: undefined,
    callsTo: (ending) => issuer.calls.filter((url) => url.endsWith(ending)).length,
    realm(name, key = makeKey()) {
      const url = `${issuer.baseUrl}/realms/${name}`
      const realm = {
        url,
        advertised: url,
        key,
        jwks: [key.jwk],
        server: issuer,
        options: { issuer: url, audience: 'api' },
        claims: (claims) => ({
          exp: now() + 300,
          iat: now(),
          iss: url,
          aud: 'api',
          sub: 'subject-1',
          typ: 'Bearer',
          azp: 'web',
          jti: randomUUID(),
          ...claims,
        }),
        token: (claims = {}, header = {}, signer = realm.key) =>
          sign(realm.claims(claims), signer, header),
      }
      realms.set(name, realm)
      return realm
    },
  }
  return issuer
}

export const startRealm = async (t, key) => (await startIssuer(t)).realm('test', key)
