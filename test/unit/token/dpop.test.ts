import { generateKeyPairSync, sign as signBytes } from 'node:crypto'
import { calculateJwkThumbprint } from 'jose'
import t from 'tap'
import { requireAccess, requireRole } from '../../../src/index.js'
import { decodeProof } from '../../../src/token/proof.js'
import {
  ask,
  controlClock,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  times,
} from '../../support/app.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { encode, now, roles, startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
const API = 'https://api.example'
const declare = (app) =>
  app
    .get('/orders', handler)
    .get('/strict', { config: { access: { dpop: true } } }, handler)
    .get('/files/*', handler)
const app = await guardedApp(t, { ...realm.options, resourceUrl: API }, declare)
const [key, thief] = [await dpopKey(), await dpopKey()]
const [bound, plain] = [await realm.token({ typ: 'DPoP', cnf: key.cnf }), await realm.token()]
const call = async (proof, path = '/orders', token = bound, to = app) =>
  outcome(to, path, undefined, { headers: await dpopHeaders(token, proof), concurrent: true })

t.test('a valid proof is good once', async (t) => {
  const clock = controlClock(t)
  const proof = await key.proof(`${API}/orders`, bound, { iat: now() + 5 })
  t.same((await times(5, () => call(proof))).sort(), [...Array(4).fill('401 proof_invalid'), 'ok'])
  clock.advance(70)
  t.equal(
    await call(key.proof('HTTPS://API.example:443/%6frders', bound), '/orders?page=2'),
    'ok',
    'the URL is normalised, and the query does not count',
  )
  t.match(
    [await call(proof), lastRefusal(app).actual],
    ['401 proof_invalid', 'used before'],
    'recorded for as long as it is valid',
  )
})

t.test(
  'guards that run concurrently, or after one has refused, share one use of the proof',
  async (t) => {
    const guards = [requireRole('USER'), requireAccess({ dpop: true })]
    const asking = requireAccess({ introspect: true })
    const options = {
      ...realm.options,
      resourceUrl: API,
      defaultAccess: 'public',
      introspection: { clientId: 'api', clientSecret: 'secret' },
    }
    realm.introspect = () => ({})
    const app = await guardedApp(t, options, (app) => {
      app.get(
        '/together',
        {
          preHandler: async (request, reply) =>
            void (await Promise.all(guards.map((guard) => guard(request, reply)))),
        },
        handler,
      )
      app.get(
        '/fallback',
        {
          preHandler: async (request, reply) =>
            asking(request, reply).catch(() => guards[0](request, reply)),
        },
        handler,
      )
    })
    const token = await realm.token({ typ: 'DPoP', cnf: key.cnf, ...roles('USER') })
    for (const path of ['/together', '/fallback']) {
      const proof = await key.proof(API + path, token)
      t.same(
        [await call(proof, path, token, app), await call(proof, path, token, app)],
        ['ok', '401 proof_invalid'],
        path,
      )
    }
  },
)

t.test('each check of RFC 9449, section 4.3', async (t) => {
  const url = `${API}/orders`
  const proofs = {
    'two headers': `${await key.proof(url, bound)}, ${await key.proof(url, bound)}`,
    'not a JWT': 'proof',
    'another type': key.proof(url, bound, {}, { typ: 'JWT' }),
    'alg none': `${encode({ alg: 'none', typ: 'dpop+jwt', jwk: key.jwk })}.${(await key.proof(url, bound)).split('.')[1]}.`,
    'no key': key.proof(url, bound, {}, { jwk: undefined }),
    'a private key': key.proof(url, bound, {}, { jwk: key.privateKey.export({ format: 'jwk' }) }),
    "the owner's key on a thief's signature": thief.proof(url, bound, {}, { jwk: key.jwk }),
    'another key': thief.proof(url, bound),
    'no jti': key.proof(url, bound, { jti: undefined }),
    'no iat': key.proof(url, bound, { iat: undefined }),
    'too old': key.proof(url, bound, { iat: now() - 70 }),
    'from the future': key.proof(url, bound, { iat: now() + 60 }),
    'another method': key.proof(url, bound, { htm: 'POST' }),
    'another path': key.proof(`${API}/strict`, bound),
    'another host': key.proof('https://other.example/orders', bound),
    'the Host header': key.proof('http://localhost/orders', bound),
    'no URL': key.proof(7, bound),
    'another token': key.proof(url, plain),
    'no token': key.proof(url),
    'past its exp': key.proof(url, bound, { exp: now() - 10 }),
    'before its nbf': key.proof(url, bound, { nbf: now() + 60 }),
    'an iat that is a string': key.proof(url, bound, { iat: String(now()) }),
    'an encryption key': key.proof(url, bound, {}, { jwk: { ...key.jwk, use: 'enc' } }),
    'a key for another algorithm': key.proof(url, bound, {}, { jwk: { ...key.jwk, alg: 'ES384' } }),
    "another key on the owner's signature": key.proof(url, bound, {}, { jwk: thief.jwk }),
    'a truncated signature': (await key.proof(url, bound)).slice(0, -4),
  }
  const uncached = await guardedApp(
    t,
    { ...realm.options, resourceUrl: API, cacheSize: 0 },
    declare,
  )
  for (let uses = 0; uses < 2; uses++) t.equal(await call(key.proof(url, bound)), 'ok')
  for (const [name, proof] of Object.entries(proofs)) {
    t.equal(await call(proof), '401 proof_invalid', name)
    t.equal(await call(proof, '/orders', bound, uncached), '401 proof_invalid', `${name}, uncached`)
  }
  t.equal(await call(undefined), '401 proof_required')
  t.equal(
    await call(key.proof(url, plain), '/orders', plain),
    '401 proof_invalid',
    'an unbound token',
  )
  t.equal(
    await outcome(app, '/orders', bound, { headers: { dpop: await key.proof(url, bound) } }),
    '401 proof_required',
    'a cached bound token as Bearer',
  )
  t.equal(
    await outcome(app, '/orders', undefined, { headers: { authorization: `DPoP ${bound}` } }),
    '401 proof_required',
  )
})

t.test('dpop: true demands it, and the challenges say so', async (t) => {
  t.same(
    [
      await call(key.proof(`${API}/strict`, bound), '/strict'),
      await outcome(app, '/strict', plain),
      await outcome(app, '/orders', plain),
    ],
    ['ok', '401 proof_required', 'ok'],
  )
  const challenge = async (path, headers) =>
    (await ask(app, path, undefined, { headers })).headers['www-authenticate']
  const metadata = `resource_metadata="${API}/.well-known/oauth-protected-resource"`
  t.match(
    await challenge('/orders'),
    new RegExp(`^Bearer realm="api", ${metadata}, DPoP algs="RS256 [^"]+", ${metadata}$`),
  )
  t.match(
    await challenge('/strict', { authorization: `Bearer ${plain}` }),
    /^DPoP algs=.*error="invalid_token"/,
  )
  t.match(
    await challenge('/orders', await dpopHeaders(bound, 'x')),
    /^DPoP algs=.*error="invalid_dpop_proof"/,
  )
})

t.test('without resourceUrl nothing bound gets in, and dpop: true stops the boot', async (t) => {
  t.equal(
    await call(
      key.proof('http://localhost/', bound),
      '/',
      bound,
      await guardedApp(t, realm.options),
    ),
    '401 proof_required',
  )
  await t.rejects(
    guardedApp(t, realm.options, declare),
    /GET \/strict: it asks for dpop, which needs the resourceUrl option/,
  )
})

t.test('the metadata is public, also for a resource with a path', async (t) => {
  const nested = await guardedApp(
    t,
    {
      ...realm.options,
      resourceUrl: `${API}/v1/`,
      defaultAccess: 'deny',
      rules: [{ path: '/**', access: 'authenticated' }],
    },
    declare,
  )
  const expected = {
    resource: `${API}/v1`,
    authorization_servers: [realm.url],
    bearer_methods_supported: ['header'],
  }
  for (const path of ['', '/v1']) {
    const url = `/.well-known/oauth-protected-resource${path}`
    const [response, preflight] = [
      await ask(nested, url),
      await nested.inject({ method: 'OPTIONS', url }),
    ]
    t.has(response.json(), expected)
    t.strictSame(
      [response, preflight].map(({ statusCode, headers }) => [
        statusCode,
        headers['access-control-allow-origin'],
      ]),
      [
        [200, '*'],
        [204, '*'],
      ],
      'a page on any origin can read it',
    )
  }
  t.match(
    (await ask(nested, '/orders')).headers['www-authenticate'],
    `resource_metadata="${API}/.well-known/oauth-protected-resource/v1"`,
  )
  t.same(
    [
      await call(key.proof(`${API}/v1/orders`, bound), '/orders', bound, nested),
      await call(key.proof(`${API}/orders`, bound), '/orders', bound, nested),
    ],
    ['ok', '401 proof_invalid'],
  )
})

t.test(
  "a proxy may strip resourceUrl's path even where the app's own paths start alike",
  async (t) => {
    const app = await guardedApp(t, { ...realm.options, resourceUrl: `${API}/orders` }, (app) =>
      app.get('/orders/:id', handler).get('/', handler),
    )
    for (const [url, path, expected] of [
      ['/orders/orders/7', '/orders/7', 'ok'],
      ['/orders/7', '/orders/7', 'ok'],
      ['/orders', '/', 'ok'],
      ['/orders/orders/8', '/orders/7', '401 proof_invalid'],
      ['/7', '/orders/7', '401 proof_invalid'],
    ]) {
      t.equal(await call(key.proof(API + url, bound), path, bound, app), expected, url)
    }
  },
)

t.test('a proof by an Ed448 key meets the same checks', async (t) => {
  const [key, thief] = [await dpopKey('EdDSA', 448), await dpopKey('EdDSA', 448)]
  const token = await realm.token({ typ: 'DPoP', cnf: key.cnf })
  const url = `${API}/orders`
  t.equal(await call(key.proof(url, token), '/orders', token), 'ok')
  const proofs = {
    'another key': thief.proof(url, token),
    'signed by another key': thief.proof(url, token, {}, { jwk: key.jwk }),
    'another type': key.proof(url, token, {}, { typ: 'JWT' }),
    'another algorithm': key.proof(url, token, {}, { alg: 'none' }),
    'a private key': key.proof(url, token, {}, { jwk: key.privateKey.export({ format: 'jwk' }) }),
    'no signature': (await key.proof(url, token)).replace(/[^.]+$/, ''),
    old: key.proof(url, token, { iat: now() - 100 }),
    'from the future': key.proof(url, token, { iat: now() + 100 }),
    'no iat': key.proof(url, token, { iat: undefined }),
  }
  for (const [name, proof] of Object.entries(proofs)) {
    t.equal(await call(proof, '/orders', token), '401 proof_invalid', name)
  }
})

t.test('a proof by jose passes with every algorithm, and fails once it is edited', async (t) => {
  const url = `${API}/orders`
  const sizes = ['256', '384', '512']
  for (const alg of [
    ...['RS', 'PS', 'ES'].flatMap((type) => sizes.map((size) => type + size)),
    'EdDSA',
    'Ed25519',
  ]) {
    const key = await dpopKey(alg === 'Ed25519' ? 'EdDSA' : alg)
    const token = await realm.token({ typ: 'DPoP', cnf: key.cnf })
    const proof = await key.proof(url, token, {}, { alg })
    const edited = (await key.proof(url, token, {}, { alg })).replace(/[^.]+$/, proof.split('.')[2])
    t.same(
      [await call(edited, '/orders', token), await call(proof, '/orders', token)],
      ['401 proof_invalid', 'ok'],
      alg,
    )
  }
})

t.test(
  'a correct signature fails if the key is too short, or not of the type that alg names',
  async (t) => {
    const url = `${API}/orders`
    const [ec, rsa, short] = [await dpopKey(), await dpopKey('RS256'), await dpopKey('RS256', 1024)]
    for (const [key, alg, digest, expected] of [
      [ec, 'ES256', 'sha256', 'ok'],
      [rsa, 'RS256', 'sha256', 'ok'],
      [ec, 'ES384', 'sha384', '401 proof_invalid'],
      [ec, 'RS256', 'sha256', '401 proof_invalid'],
      [ec, 'HS256', 'sha256', '401 proof_invalid'],
      [rsa, 'ES256', 'sha256', '401 proof_invalid'],
      [rsa, 'PS256', 'sha256', '401 proof_invalid'],
      [short, 'RS256', 'sha256', '401 proof_invalid'],
    ]) {
      const token = await realm.token({ typ: 'DPoP', cnf: key.cnf })
      const header = encode({ alg, typ: 'dpop+jwt', jwk: key.publicKey.export({ format: 'jwk' }) })
      const input = `${header}.${(await ec.proof(url, token)).split('.')[1]}`
      const signature = signBytes(digest, Buffer.from(input), {
        key: key.privateKey,
        dsaEncoding: 'ieee-p1363',
      })
      t.equal(
        await call(`${input}.${signature.toString('base64url')}`, '/orders', token),
        expected,
        `${alg} with a key for ${key.alg}`,
      )
    }
  },
)

t.test('a proof with base64 padding is not a JWT', async (t) => {
  t.equal(await call(`${await key.proof(`${API}/orders`, bound)}==`), '401 proof_invalid')
})

t.test("only the members of the key's own type are kept from a proof", async (t) => {
  const jwk = key.publicKey.export({ format: 'jwk' })
  const stuffed = { ...jwk, n: Array(1000).fill({}), e: 'x'.repeat(1000) }
  const proof = await key.proof(`${API}/orders`, bound, {}, { jwk: stuffed })
  t.strictSame(decodeProof(proof).jwk, jwk)
  t.equal(await call(proof), 'ok')
})

t.test('a key with a huge RSA exponent is refused before its signature is checked', async (t) => {
  const { publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
  for (const [e, expected] of [
    ['AQAB', 'another signature'],
    [Buffer.alloc(8, 0xff).toString('base64url'), 'another key'],
  ]) {
    const jwk = { ...publicKey.export({ format: 'jwk' }), e }
    const token = await realm.token({
      typ: 'DPoP',
      cnf: { jkt: await calculateJwkThumbprint(jwk) },
    })
    const [, payload, signature] = (await key.proof(`${API}/orders`, token)).split('.')
    const proof = `${encode({ alg: 'RS256', typ: 'dpop+jwt', jwk })}.${payload}.${signature}`
    t.same(
      [await call(proof, '/orders', token), lastRefusal(app).actual],
      ['401 proof_invalid', expected],
    )
  }
})
