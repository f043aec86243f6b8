// Runs one contender (one of the servers that the benchmark compares) in its own process.
// load-generator.ts starts and controls the process.
//
// Usage: node server.js <name> <issuer> <public key>
// <name> is a key of CONTENDERS, or else the folder of another build of the package.
//
// run.ts sets BENCH_RELEASE_FOLDER to a build of the last release. feature-scenarios.ts sets
// BENCH_BROWSER_OPTIONS to the browser plugin's options, as JSON.
//
// This file is plain JavaScript and imports the built package, so that no TypeScript loader affects
// the measurement.
import { createPublicKey, verify } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import { keepNextTickFast } from '../dist/lib/next-tick.js'

// A full garbage collection can make `process.nextTick` permanently slower. Realmgate calls this
// workaround itself, but the other contenders do not. Their speed would then depend on when a
// collection happened to run. So every contender gets the workaround.
keepNextTickFast()

const BEARER_PREFIX_LENGTH = 'Bearer '.length
/** The package's root folder, relative to this file. */
const CURRENT_BUILD_FOLDER = '..'

const [contenderName, issuer, publicKey] = process.argv.slice(2)
const audience = 'demo-api'
const resourceUrl = 'https://api.example'
const introspection = { clientId: audience, clientSecret: 'secret' }
const jwksUrl = `${issuer}/protocol/openid-connect/certs`

const serverOptions = { keepAliveTimeout: 600_000, http: { maxHeaderSize: 64 * 1024 } }
let app = Fastify(serverOptions)
const tokenOf = (request) => request.headers.authorization.slice(BEARER_PREFIX_LENGTH)
const refusal = Object.assign(new Error('refused'), { statusCode: 401 })
const assertAdmin = (claims) => {
  if (!claims.realm_access.roles.includes('ADMIN')) throw refusal
}

function createSignatureVerifier() {
  const key = createPublicKey(publicKey)
  return (token) => {
    const lastDot = token.lastIndexOf('.')
    return verify(
      'sha256',
      Buffer.from(token.slice(0, lastDot)),
      key,
      Buffer.from(token.slice(lastDot + 1), 'base64url'),
    )
  }
}

/**
 * Registers the plugin with `options`. The measured route requires `access`, or by default the role
 * ADMIN. `ruleCount` is the number of entries in the plugin's `rules` option.
 */
async function registerRealmgate({
  routeCount = 10,
  ruleCount = 0,
  packageFolder = CURRENT_BUILD_FOLDER,
  access,
  ...options
} = {}) {
  const {
    default: plugin,
    requireAccess,
    requireRole,
  } = await import(`${packageFolder}/dist/index.js`)
  // The first rule matches the measured route. It requires ADMIN, as the route's `requireRole`
  // preHandler does.
  const rulePaths = Array.from({ length: ruleCount }, (_, index) =>
    index === 0 ? '/admin/**' : `/area-${index}/**`,
  )
  await app.register(plugin, {
    issuer,
    audience,
    rules: rulePaths.map((path) => ({ path, access: { role: 'ADMIN' } })),
    ...options,
  })
  return { routeCount, preHandler: access ? requireAccess(access) : requireRole('ADMIN') }
}

/**
 * Makes about 1,000 outgoing calls. `fetch` shares Node's stream code with the HTTP server, so a
 * server that has used `fetch` stays slower from then on. Some features call Keycloak, and would be
 * blamed for that slowdown, although most real apps make outgoing calls anyway. So the contender
 * with such a feature and its baseline both make these calls before the measurement.
 */
async function makeOutgoingCalls() {
  const call = async () => (await fetch(`${issuer}/other`, { method: 'POST', body: 'some' })).json()
  for (let round = 0; round < 64; round++) await Promise.all(Array.from({ length: 16 }, call))
}

/**
 * Replaces `app` with the service, which is the standalone API behind `realmgate serve`. The
 * service has its own routes and starts listening, so there are no route options to return.
 */
async function startService(packageFolder, extraEnv) {
  const { runService } = await import(`${packageFolder}/dist/service/server.js`)
  const { readSettings } = await import(`${packageFolder}/dist/service/settings.js`)
  app = await runService({
    settings: readSettings({
      KEYCLOAK_ISSUER: issuer,
      KEYCLOAK_AUDIENCE: audience,
      PORT: '0',
      ...extraEnv,
    }),
  })
  app.server.keepAliveTimeout = serverOptions.keepAliveTimeout
  return {}
}

async function registerWithPermission(packageFolder) {
  await makeOutgoingCalls()
  return registerRealmgate({
    packageFolder,
    authorizedParties: ['demo-cli'],
    introspection: { ...introspection, cacheSeconds: 3600 },
    access: { permissions: [{ resource: 'orders', scope: 'view' }] },
  })
}

async function registerWithOrganization(packageFolder) {
  await makeOutgoingCalls()
  return registerRealmgate({
    packageFolder,
    // The alias is 'admin', taken from the URL /admin/something.
    access: { organization: { alias: ({ url }) => url.slice(1, 6), role: 'ADMIN' } },
  })
}

async function registerWithBrowser(packageFolder = CURRENT_BUILD_FOLDER) {
  const routeOptions = await registerRealmgate({ packageFolder })
  await app.register(
    import(`${packageFolder}/dist/browser/index.js`),
    JSON.parse(process.env.BENCH_BROWSER_OPTIONS),
  )
  return routeOptions
}

/**
 * Each function sets up a contender and returns the options of the measured route, optionally with
 * a `routeCount`. The "bare" contenders do only the unavoidable work, as a lower bound on its cost.
 */
const CONTENDERS = {
  'no auth': () => ({}),

  'bare crypto.verify'() {
    const hasValidSignature = createSignatureVerifier()
    return {
      preHandler: (request, _reply, done) =>
        done(hasValidSignature(tokenOf(request)) ? undefined : refusal),
    }
  },

  'bare signature and role'() {
    const hasValidSignature = createSignatureVerifier()
    return {
      preHandler(request, _reply, done) {
        const token = tokenOf(request)
        if (!hasValidSignature(token)) return done(refusal)
        assertAdmin(JSON.parse(Buffer.from(token.split('.')[1], 'base64url')))
        done()
      },
    }
  },

  // The lower bound for the service, without authentication. It sets the service's security headers
  // from a constant, and writes the same log line for each request to a buffered destination.
  async 'bare headers and log'() {
    const { default: pino } = await import('pino')
    const { securityHeaders } = await import('../dist/service/security-headers.js')
    const headers = securityHeaders(issuer)
    const log = pino(pino.destination({ sync: true, minLength: 8192 }))
    app.addHook('onRequest', (_request, reply, done) => {
      reply.headers(headers)
      done()
    })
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

  'the service': () => startService(CURRENT_BUILD_FOLDER),
  'the service with DPoP': () => startService(CURRENT_BUILD_FOLDER, { PUBLIC_URL: resourceUrl }),
  'the released service': () => startService(process.env.BENCH_RELEASE_FOLDER),

  // The lower bound for a cached token. It looks the token up in a Map by its last characters, and
  // then compares the whole token. Only a token that is not in the Map has its signature checked.
  'bare look-up'() {
    const hasValidSignature = createSignatureVerifier()
    const verifiedTokens = new Map()
    return {
      preHandler(request, _reply, done) {
        const token = tokenOf(request)
        if (verifiedTokens.get(token.slice(-16)) === token) return done()
        if (!hasValidSignature(token)) return done(refusal)
        verifiedTokens.set(token.slice(-16), token)
        done()
      },
    }
  },

  // The lower bound for DPoP: one signature check with a key that is imported once, and a set of
  // the proofs that have been used.
  'bare DPoP'() {
    const keysByHeader = new Map()
    const usedProofs = new Set()
    const decodeJson = (part) => JSON.parse(Buffer.from(part, 'base64url'))
    return {
      preHandler(request, _reply, done) {
        const [header, payload, signature] = request.headers.dpop.split('.')
        if (!keysByHeader.has(header)) {
          keysByHeader.set(header, createPublicKey({ key: decodeJson(header).jwk, format: 'jwk' }))
        }
        const key = { key: keysByHeader.get(header), dsaEncoding: 'ieee-p1363' }
        const signingInput = Buffer.from(`${header}.${payload}`)
        if (!verify('sha256', signingInput, key, Buffer.from(signature, 'base64url'))) {
          return done(refusal)
        }
        const { jti } = decodeJson(payload)
        if (usedProofs.has(jti)) return done(refusal)
        usedProofs.add(jti)
        done()
      },
    }
  },

  Realmgate: () => registerRealmgate(),
  'Realmgate with DPoP': () => registerRealmgate({ resourceUrl }),
  'the released Realmgate with DPoP': () =>
    registerRealmgate({ resourceUrl, packageFolder: process.env.BENCH_RELEASE_FOLDER }),
  'the released Realmgate': () =>
    registerRealmgate({ packageFolder: process.env.BENCH_RELEASE_FOLDER }),
  'Realmgate with cacheSize: 0': () => registerRealmgate({ cacheSize: 0 }),
  'Realmgate, 1,000 routes and 100 rules': () =>
    registerRealmgate({ routeCount: 1000, ruleCount: 100 }),
  'Realmgate, 2,000 routes and 100 rules': () =>
    registerRealmgate({ routeCount: 2000, ruleCount: 100 }),
  'Realmgate, 4,000 routes and 100 rules': () =>
    registerRealmgate({ routeCount: 4000, ruleCount: 100 }),
  'the released Realmgate, 4,000 routes and 100 rules': () =>
    registerRealmgate({
      routeCount: 4000,
      ruleCount: 100,
      packageFolder: process.env.BENCH_RELEASE_FOLDER,
    }),
  // The `watch` option polls Keycloak's events.
  'Realmgate with watch': () => registerRealmgate({ introspection, watch: true }),
  // The baseline for `watch`, permissions and organizations.
  'Realmgate in an app that fetches': () => makeOutgoingCalls().then(() => registerRealmgate()),
  'the released Realmgate in an app that fetches': () =>
    makeOutgoingCalls().then(() =>
      registerRealmgate({ packageFolder: process.env.BENCH_RELEASE_FOLDER }),
    ),
  'watch in an app that fetches': () =>
    makeOutgoingCalls().then(() => registerRealmgate({ introspection, watch: true })),
  // Realmgate, with a route that requires a permission from Keycloak's Authorization Services.
  // Keycloak's decision for each token stays cached for the whole run.
  'a permission': () => registerWithPermission(),
  'a permission, released': () => registerWithPermission(process.env.BENCH_RELEASE_FOLDER),
  // Realmgate, with a route that requires a role in the organization that the URL names.
  'an organization': () => registerWithOrganization(),
  'an organization, released': () => registerWithOrganization(process.env.BENCH_RELEASE_FOLDER),
  'Realmgate with the browser plugin': () => registerWithBrowser(),
  'the released Realmgate with the browser plugin': () =>
    registerWithBrowser(process.env.BENCH_RELEASE_FOLDER),
  // The `logoutClients` option revokes tokens on a back-channel logout.
  'Realmgate with revocation': () => registerRealmgate({ logoutClients: ['demo-cli'] }),

  async '@fastify/jwt with get-jwks'() {
    const getJwks = (await import('get-jwks')).default({ providerDiscovery: true })
    await app.register(import('@fastify/jwt'), {
      decode: { complete: true },
      secret: (_request, { header: { kid, alg } }) =>
        getJwks.getPublicKey({ kid, alg, domain: issuer }),
      verify: { allowedIss: issuer, allowedAud: audience },
    })
    return { preHandler: async (request) => assertAdmin(await request.jwtVerify()) }
  },

  async jose() {
    const { createRemoteJWKSet, jwtVerify } = await import('jose')
    const keys = createRemoteJWKSet(new URL(jwksUrl))
    return {
      preHandler: async (request) =>
        assertAdmin((await jwtVerify(tokenOf(request), keys, { issuer, audience })).payload),
    }
  },

  async 'fastify-jwt-jwks'() {
    await app.register(import('fastify-jwt-jwks'), { jwksUrl, issuer, audience })
    return { preHandler: [app.authenticate, async (request) => assertAdmin(request.user)] }
  },

  // oauth4webapi validates the token and the DPoP proof, but leaves replay protection to the app.
  async oauth4webapi() {
    const { allowInsecureRequests, validateJwtAccessToken } = await import('oauth4webapi')
    const authorizationServer = { issuer, jwks_uri: jwksUrl }
    const options = { requireDPoP: true, [allowInsecureRequests]: true }
    return {
      async preHandler({ url, method, headers }) {
        const request = new Request(resourceUrl + url, { method, headers })
        assertAdmin(await validateJwtAccessToken(authorizationServer, request, audience, options))
      },
    }
  },

  // Calls the same method as keycloak-connect's Express middleware, so that the result does not
  // include the overhead of Express.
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
        assertAdmin(
          (await grantManager.createGrant({ access_token: tokenOf(request) })).access_token.content,
        ),
    }
  },
}

const { routeCount = 10, ...routeOptions } = await (CONTENDERS[contenderName]?.() ??
  registerRealmgate({ packageFolder: contenderName }))
const handler = async () => 'Something!'
const bootStartedAtMs = performance.now()
// The service is already listening. Every other contender still needs its routes.
if (!app.server.listening) {
  app.get('/admin/something', routeOptions, handler)
  for (let index = 1; index < routeCount; index++) {
    app.get(`/area-${index % 100}/item-${index}`, routeOptions, handler)
  }
  await app.ready()
}
const bootMs = performance.now() - bootStartedAtMs
if (!app.server.listening) await app.listen({ host: '127.0.0.1', port: 0 })

/** After a single collection, some megabytes of garbage are still counted. */
async function collectGarbage() {
  for (let round = 0; round < 4; round++) {
    globalThis.gc()
    await sleep(30)
  }
}

process.on('disconnect', () => process.exit())
// load-generator.ts sends 'cpu' or 'memory' to request this process's resource usage.
process.on('message', async (kind) => {
  if (kind === 'memory') await collectGarbage()
  const { user, system } = process.cpuUsage()
  const { heapUsed, external, rss } = process.memoryUsage()
  process.send({ cpuMs: (user + system) / 1000, liveBytes: heapUsed + external, rss })
})
process.send({ port: app.server.address().port, bootMs })
