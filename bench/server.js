// One contender, in a process of its own: node server.js <name> <issuer> <public key>
// Any other name is the folder of another build of the package.
// Plain JavaScript on the built package, so that no loader is in what is measured.
import { createPublicKey, verify } from 'node:crypto'
import Fastify from 'fastify'
import { keepNextTickFast } from '../dist/lib/next-tick.js'

// Every contender gets the package's guard against a V8 slow path, which would otherwise decide a run by chance.
keepNextTickFast()

const [name, issuer, publicKey] = process.argv.slice(2)
const audience = 'demo-api'
const resourceUrl = 'https://api.example'
const introspection = { clientId: audience, clientSecret: 'secret' }
const jwksUrl = `${issuer}/protocol/openid-connect/certs`

const serverOptions = { keepAliveTimeout: 600_000, http: { maxHeaderSize: 64 * 1024 } }
let app = Fastify(serverOptions)
const tokenOf = (request) => request.headers.authorization.slice(7)
const refusal = Object.assign(new Error('refused'), { statusCode: 401 })
const needAdmin = (claims) => {
  if (!claims.realm_access.roles.includes('ADMIN')) throw refusal
}

function verifier() {
  const key = createPublicKey(publicKey)
  return (token) => {
    const dot = token.lastIndexOf('.')
    return verify(
      'sha256',
      Buffer.from(token.slice(0, dot)),
      key,
      Buffer.from(token.slice(dot + 1), 'base64url'),
    )
  }
}

async function realmgate({ routes = 10, rules = 0, from = '..', access, ...options } = {}) {
  const { default: plugin, requireAccess, requireRole } = await import(`${from}/dist/index.js`)
  // The first rule reaches the measured route, and asks for what its guard asks for.
  const paths = Array.from({ length: rules }, (_, index) =>
    index === 0 ? '/admin/**' : `/area-${index}/**`,
  )
  await app.register(plugin, {
    issuer,
    audience,
    rules: paths.map((path) => ({ path, access: { role: 'ADMIN' } })),
    ...options,
  })
  return { routes, preHandler: access ? requireAccess(access) : requireRole('ADMIN') }
}

/** A client shares Node's stream code with the server, which is slower ever after. Most apps have one. */
async function fetchSome() {
  const call = async () => (await fetch(`${issuer}/other`, { method: 'POST', body: 'some' })).json()
  for (let round = 0; round < 64; round++) await Promise.all(Array.from({ length: 16 }, call))
}

async function service(from, variables) {
  const [{ runService }, { readSettings }] = [
    await import(`${from}/dist/service/server.js`),
    await import(`${from}/dist/service/settings.js`),
  ]
  app = await runService({
    settings: readSettings({
      KEYCLOAK_ISSUER: issuer,
      KEYCLOAK_AUDIENCE: audience,
      PORT: '0',
      ...variables,
    }),
  })
  app.server.keepAliveTimeout = serverOptions.keepAliveTimeout
  return {}
}

/** Each gives the options of the measured route. */
const CONTENDERS = {
  'no auth': () => ({}),

  'bare crypto.verify'() {
    const isSigned = verifier()
    return {
      preHandler: (request, _reply, done) => done(isSigned(tokenOf(request)) ? undefined : refusal),
    }
  },

  'bare signature and role'() {
    const isSigned = verifier()
    return {
      preHandler(request, _reply, done) {
        const token = tokenOf(request)
        if (!isSigned(token)) return done(refusal)
        needAdmin(JSON.parse(Buffer.from(token.split('.')[1], 'base64url')))
        done()
      },
    }
  },

  // No authentication: the service's own headers as constants, and its line for each request, buffered.
  async 'bare headers and log'() {
    const [{ default: pino }, { securityHeaders }] = [
      await import('pino'),
      await import('../dist/service/security-headers.js'),
    ]
    const headers = securityHeaders(issuer)
    const log = pino(pino.destination({ sync: true, minLength: 8192 }))
    app.addHook('onRequest', (_request, reply, done) => (reply.headers(headers), done()))
    app.addHook('onResponse', ({ id, method, url, ip }, { statusCode, elapsedTime }, done) => {
      log.info(
        {
          reqId: id,
          req: { method, url, remoteAddress: ip },
          res: { statusCode },
          responseTime: elapsedTime,
        },
        'request completed',
      )
      done()
    })
    return {}
  },

  'the service': () => service('..'),
  'the service with DPoP': () => service('..', { PUBLIC_URL: resourceUrl }),
  'the released service': () => service(process.env.BENCH_RELEASED),

  'bare look-up'() {
    const isSigned = verifier()
    const known = new Map()
    return {
      preHandler(request, _reply, done) {
        const token = tokenOf(request)
        if (known.get(token.slice(-16)) === token) return done()
        if (!isSigned(token)) return done(refusal)
        known.set(token.slice(-16), token)
        done()
      },
    }
  },

  // The lower bound for DPoP: one signature check with a key that is imported once, and a set of
  // the proofs that have been used.
  'bare DPoP'() {
    const keys = new Map()
    const usedProofs = new Set()
    const parse = (part) => JSON.parse(Buffer.from(part, 'base64url'))
    return {
      preHandler(request, _reply, done) {
        const [header, payload, signature] = request.headers.dpop.split('.')
        if (!keys.has(header))
          keys.set(header, createPublicKey({ key: parse(header).jwk, format: 'jwk' }))
        const key = { key: keys.get(header), dsaEncoding: 'ieee-p1363' }
        const input = Buffer.from(`${header}.${payload}`)
        if (!verify('sha256', input, key, Buffer.from(signature, 'base64url'))) return done(refusal)
        const { jti } = parse(payload)
        if (usedProofs.has(jti)) return done(refusal)
        usedProofs.add(jti)
        done()
      },
    }
  },

  Realmgate: () => realmgate(),
  'Realmgate with DPoP': () => realmgate({ resourceUrl }),
  'the released Realmgate with DPoP': () =>
    realmgate({ resourceUrl, from: process.env.BENCH_RELEASED }),
  'the released Realmgate': () => realmgate({ from: process.env.BENCH_RELEASED }),
  'Realmgate with cacheSize: 0': () => realmgate({ cacheSize: 0 }),
  'Realmgate, 1,000 routes and 100 rules': () => realmgate({ routes: 1000, rules: 100 }),
  'Realmgate, 2,000 routes and 100 rules': () => realmgate({ routes: 2000, rules: 100 }),
  'Realmgate, 4,000 routes and 100 rules': () => realmgate({ routes: 4000, rules: 100 }),
  'Realmgate with watch': () => realmgate({ introspection, watch: true }),
  'Realmgate in an app that fetches': () => fetchSome().then(() => realmgate()),
  'watch in an app that fetches': () =>
    fetchSome().then(() => realmgate({ introspection, watch: true })),
  'a permission': () =>
    fetchSome().then(() =>
      realmgate({
        introspection: { ...introspection, cacheSeconds: 3600 },
        access: { permissions: [{ resource: 'orders', scope: 'view' }] },
      }),
    ),
  'an organization': () =>
    fetchSome().then(() =>
      realmgate({
        access: { organization: { alias: ({ url }) => url.slice(1, 6), role: 'ADMIN' } },
      }),
    ),
  async 'Realmgate with the browser plugin'() {
    const route = await realmgate()
    await app.register(import('../dist/browser/index.js'), JSON.parse(process.env.BENCH_BROWSER))
    return route
  },
  'Realmgate with revocation': () => realmgate({ logoutClients: ['demo-cli'] }),

  async '@fastify/jwt with get-jwks'() {
    const getJwks = (await import('get-jwks')).default({ providerDiscovery: true })
    await app.register(import('@fastify/jwt'), {
      decode: { complete: true },
      secret: (_request, { header: { kid, alg } }) =>
        getJwks.getPublicKey({ kid, alg, domain: issuer }),
      verify: { allowedIss: issuer, allowedAud: audience },
    })
    return { preHandler: async (request) => needAdmin(await request.jwtVerify()) }
  },

  async jose() {
    const { createRemoteJWKSet, jwtVerify } = await import('jose')
    const keys = createRemoteJWKSet(new URL(jwksUrl))
    return {
      preHandler: async (request) =>
        needAdmin((await jwtVerify(tokenOf(request), keys, { issuer, audience })).payload),
    }
  },

  async 'fastify-jwt-jwks'() {
    await app.register(import('fastify-jwt-jwks'), { jwksUrl, issuer, audience })
    return { preHandler: [app.authenticate, async (request) => needAdmin(request.user)] }
  },

  // It checks the token and the proof, and leaves replay protection to the app.
  async oauth4webapi() {
    const { allowInsecureRequests, validateJwtAccessToken } = await import('oauth4webapi')
    const server = { issuer, jwks_uri: jwksUrl }
    const options = { requireDPoP: true, [allowInsecureRequests]: true }
    return {
      async preHandler({ url, method, headers }) {
        const request = new Request(resourceUrl + url, { method, headers })
        needAdmin(await validateJwtAccessToken(server, request, audience, options))
      },
    }
  },

  // What its Express middleware calls, so that it is not charged for Express.
  async 'keycloak-connect'() {
    const { default: Keycloak } = await import('keycloak-connect')
    const { grantManager } = new Keycloak(
      {},
      {
        realm: 'demo',
        'auth-server-url': new URL(issuer).origin,
        resource: audience,
        'bearer-only': true,
        'verify-token-audience': true,
      },
    )
    return {
      preHandler: async (request) =>
        needAdmin(
          (await grantManager.createGrant({ access_token: tokenOf(request) })).access_token.content,
        ),
    }
  },
}

const { routes = 10, ...guarded } = await (CONTENDERS[name]?.() ?? realmgate({ from: name }))
const handler = async () => 'Something!'
const began = performance.now()
if (!app.server.listening) {
  app.get('/admin/something', guarded, handler)
  for (let index = 1; index < routes; index++)
    app.get(`/area-${index % 100}/item-${index}`, guarded, handler)
  await app.ready()
}
const bootMs = performance.now() - began
if (!app.server.listening) await app.listen({ host: '127.0.0.1', port: 0 })

process.on('disconnect', () => process.exit())
process.on('message', (question) => {
  if (question === 'memory') globalThis.gc()
  const { user, system } = process.cpuUsage()
  const { heapUsed, external, rss } = process.memoryUsage()
  process.send({ cpuMs: (user + system) / 1000, liveBytes: heapUsed + external, rss })
})
process.send({ port: app.server.address().port, bootMs })
