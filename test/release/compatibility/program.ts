// The exports and options that the releases document, used as a strict program would. Change it only by an upgrade step of
// CHANGELOG.md, and add to it when a release adds something.
import assert from 'node:assert'
import Fastify from 'fastify'
import realmgate, { isRefusal, requireAccess, requireRole } from 'fastify-realmgate'
import type {
  Access,
  Claims,
  Decision,
  Principal,
  RealmgateOptions,
  RealmOptions,
  RefusalCode,
  Requirement,
  RevocationStore,
  Role,
  RouteAccess,
  Rule,
} from 'fastify-realmgate'
import browser, { type BrowserOptions } from 'fastify-realmgate/browser'
import { redisStore, type RedisClient, type RedisStoreOptions } from 'fastify-realmgate/redis'
import { redisSessions, type RedisSessionsOptions } from 'fastify-realmgate/redis'
import {
  startKeycloak,
  startTestIssuer,
  type TestRealm,
  type TestIssuer,
  type TestIssuerOptions,
  type TokenOptions,
} from 'fastify-realmgate/testing'

declare module 'fastify-realmgate' {
  interface Claims {
    company?: string
  }
}

export const CODES: RefusalCode[] = [
  ...([
    'token_missing',
    'token_malformed',
    'token_too_large',
    'token_expired',
    'token_not_yet_valid',
    'token_type_wrong',
  ] as const),
  ...([
    'token_revoked',
    'token_inactive',
    'claim_missing',
    'issuer_untrusted',
    'audience_wrong',
    'client_not_allowed',
  ] as const),
  ...([
    'algorithm_not_allowed',
    'key_unknown',
    'signature_invalid',
    'proof_required',
    'proof_invalid',
    'step_up_required',
  ] as const),
  ...([
    'role_missing',
    'scope_missing',
    'group_missing',
    'access_denied',
    'issuer_unavailable',
    'store_unavailable',
  ] as const),
]

const issuerOptions: TestIssuerOptions = {
  realmFile: 'keycloak/demo-realm.json',
  audience: ['demo-api'],
}
const issuer: TestIssuer = await startTestIssuer(issuerOptions)
await issuer.rotateKey()
const clientRole: Role = { client: 'demo-api', name: 'audit' }
const tokenOptions: TokenOptions = {
  username: 'admin',
  roles: ['ADMIN'],
  claims: {
    company: 'acme',
    groups: ['/staff'],
    resource_access: { 'demo-api': { roles: ['audit'] } },
  },
}
const token: string = await issuer.token(tokenOptions)

// Two clients that answer as an empty Redis does, one of each library's shape.
const clients: RedisClient[] = [
  { isReady: true, sendCommand: async () => [] },
  { status: 'ready', call: async () => [] },
]
const storeOptions: RedisStoreOptions = { keyPrefix: 'api:', maxStaleSeconds: Infinity }
const stores: RevocationStore[] = clients.map((client) => redisStore(client, storeOptions))

const realm: RealmOptions = {
  issuer: issuer.url,
  internalUrl: issuer.url,
  audience: ['demo-api'],
  authorizedParties: ['demo-cli'],
  rolesFrom: (claims: Claims) => (claims.realm_access as { roles: string[] }).roles,
  introspection: { clientId: 'demo-api', clientSecret: 'secret', cacheSeconds: 10 },
  logoutClients: ['demo-cli', 'web'],
}
const rules: Rule[] = [
  { path: '/ruled/**', access: { role: 'ADMIN' } },
  { path: '/ruled/open', methods: ['GET'], access: 'public', override: true },
]
const decisions: Decision[] = []
const options: RealmgateOptions = {
  ...realm,
  defaultAccess: 'deny',
  rules,
  algorithms: [
    'RS256',
    'RS384',
    'RS512',
    'PS256',
    'PS384',
    'PS512',
    'ES256',
    'ES384',
    'ES512',
    'EdDSA',
  ],
  clockToleranceSeconds: 1,
  keys: { refreshSeconds: 30, cooldownSeconds: 1, maxStaleSeconds: 60 },
  timeoutSeconds: 30,
  fetch: (url: string, init: RequestInit) => fetch(url, init),
  cacheSize: 10,
  resourceUrl: 'https://api.example',
  revocation: { store: stores[0], maxTokenSeconds: 600 },
  onDecision: (decision) => decisions.push(decision),
}
const browserOptions: BrowserOptions = {
  clientId: 'web',
  clientSecret: 'secret',
  appUrl: 'https://api.example',
  cookieSecrets: ['s'.repeat(32)],
  frontendOrigins: ['https://app.example'],
  sameSite: 'none',
  forbiddenPage: '/forbidden',
}
const met: Requirement = {
  role: 'ADMIN',
  anyRole: ['OTHER', clientRole],
  allRoles: ['ADMIN', 'USER'],
  scopes: ['email'],
  anyGroup: ['/staff'],
  issuer: [issuer.url],
  check: async (principal, request) =>
    principal.claims.company === 'acme' && request.method === 'GET',
  anyOf: [{ acr: ['gold'], maxAgeSeconds: 60, dpop: true }, { issuer: 'any' }],
}
const accesses: Record<string, Access> = {
  met,
  public: 'public',
  optional: 'optional',
  authenticated: 'authenticated',
  deny: 'deny',
  asking: { introspect: true },
}

const app = Fastify()
await app.register(realmgate, options)
await app.register(browser, browserOptions)
app.setErrorHandler(async (error) =>
  isRefusal(error) ? `${error.code satisfies RefusalCode}` : 'other',
)
app.setNotFoundHandler({ config: { access: 'public' } }, async () => 'fallback')
for (const [name, access] of Object.entries(accesses)) {
  app.get(
    `/${name}`,
    { config: { access } },
    async (request) => request.principal?.username ?? 'nobody',
  )
}
app.get(
  '/guarded',
  { preHandler: [...['USER', clientRole].map(requireRole), requireAccess(met)] },
  async (request, reply) => {
    await requireRole('ADMIN')(request, reply)
    return `${request.requirePrincipal().email} ${request.accessToken === token}`
  },
)
for (const path of ['/ruled/closed', '/ruled/open', '/default']) app.get(path, async () => 'in')

const answers: Record<string, string> = {
  '/met': '200 admin',
  '/public': '200 nobody',
  '/optional': '200 admin',
  '/authenticated': '200 admin',
  '/deny': '403 access_denied',
  '/asking': '503 issuer_unavailable',
  '/guarded': '200 admin@example.com true',
  '/ruled/closed': '200 in',
  '/ruled/open': '200 in',
  '/default': '403 access_denied',
  '/nowhere': '200 fallback',
}
for (const [url, expected] of Object.entries(answers)) {
  const { statusCode, body } = await app.inject({
    url,
    headers: { authorization: `Bearer ${token}` },
  })
  assert.equal(`${url} ${statusCode} ${body}`, `${url} ${expected}`)
}

const principal: Principal = await app.realmgate.verify(token)
const {
  subject,
  username,
  email,
  clientId,
  sessionId,
  roles,
  clientRoles,
  groups,
  scopes,
  expiresAt,
  claims,
} = principal
assert.ok(
  [subject, username, email, clientId, sessionId, principal.issuer, claims.company].every(
    (text) => typeof text === 'string',
  ),
)
assert.ok(
  [roles, clientRoles['demo-api'], groups, scopes].every((list) => list?.length) &&
    expiresAt > 0 &&
    principal.hasRole(clientRole),
)
assert.ok(app.realmgate.isReady())
assert.deepEqual(decisions[0], {
  // A later release may add fields.
  ...decisions[0],
  allowed: true,
  route: '/met',
  method: 'GET',
  subject,
  client: 'demo-cli',
  code: undefined,
})

const routes: RouteAccess[] = app.realmgate.routes()
const own = routes
  .filter(({ method, sources }) => method !== 'HEAD' && sources[0]?.from === 'plugin')
  .map(({ path }) => path)
const released = [
  'backchannel-logout',
  'k_push_not_before',
  'k_logout',
  'login',
  'callback',
  'session',
  'logout',
].map((name) => `/auth/${name}`)
assert.deepEqual(
  [...released, '/.well-known/oauth-protected-resource'].filter((path) => !own.includes(path)),
  [],
)
assert.deepEqual(routes.find(({ path }) => path === '/ruled/closed')?.access, [{ role: 'ADMIN' }])

const { origin } = new URL(issuer.url)
const several = Fastify()
await several.register(realmgate, {
  realms: [{ issuer: `${origin}/realms/other`, audience: false, authorizedParties: ['job'] }],
  tenants: {
    baseUrl: origin,
    internalBaseUrl: origin,
    resolve: async (name) => (name === 'demo' ? { audience: 'demo-api' } : undefined),
  },
  revocation: { store: stores[1] },
})
assert.equal((await several.realmgate.verify(token)).username, 'admin')

// What later releases added.
export const LATER_CODES: RefusalCode[] = ['organization_missing', 'permission_missing']
const sessionsOptions: RedisSessionsOptions = { keyPrefix: 'web:' }
const later = Fastify()
await later.register(realmgate, {
  ...realm,
  resourceUrl: 'https://api.example',
  resourceScopes: ['orders:read'],
  clientCertificate: (request) => request.headers['x-client-cert'],
})
await later.register(browser, {
  ...browserOptions,
  scopes: ['email'],
  errorPage: '/error',
  store: redisSessions(clients[0], sessionsOptions),
})
const inOrganization: Requirement = {
  organization: { alias: (request) => request.params.org, role: 'ADMIN' },
}
later.get(
  '/orgs/:org',
  { config: { access: inOrganization } },
  async (request) => request.requirePrincipal().organizations,
)
later.get(
  '/orders',
  { config: { access: { permissions: [{ resource: 'orders', scope: 'view' }] } } },
  async () => 'in',
)
const member = await issuer.token({
  username: 'user',
  claims: { organization: { acme: { realm_access: { roles: ['ADMIN'] } } } },
})
assert.deepEqual(
  (
    await later.inject({ url: '/orgs/acme', headers: { authorization: `Bearer ${member}` } })
  ).json(),
  { acme: ['ADMIN'] },
)
assert.match(
  String((await later.inject('/orders')).headers['www-authenticate']),
  /scope="orders:read"/,
)
await later.close()

for (const watch of [true, { everySeconds: 1, maxStaleSeconds: 60 }]) {
  const watching = Fastify()
  await watching.register(realmgate, { ...realm, watch })
  await watching.close()
}

redisStore(clients[0], { pollSeconds: 5 })
requireAccess({ permissions: [{ resource: 'reports' }] })

// What 706dfbb added.
const shop: Required<TestIssuer> = await startTestIssuer({ audience: 'orders' })
export const onKeycloak = (): Promise<TestRealm> => startKeycloak({ realmFile: 'shop-realm.json' })
const newest = Fastify()
await newest.register(realmgate, {
  issuer: shop.url,
  audience: 'orders',
  // The upgrade step for routes with permissions.
  authorizedParties: ['demo-cli', 'web'],
  introspection: { clientId: 'orders', clientSecret: async () => ['old', 'new'] },
  watch: true,
  closeStreams: true,
})
await newest.register(browser, {
  clientId: 'web',
  clientSecret: ['secret'],
  appUrl: 'https://app.example',
  cookieSecrets: ['s'.repeat(32)],
  rpInitiatedLogout: true,
  pushedAuthorization: true,
})
newest.post(
  '/refunds',
  { config: { access: { permissions: [{ resource: 'orders', scope: 'refund' }] } } },
  async () => 'in',
)
newest.get('/ask', async ({ realmgate: asked }) => [
  await asked.can({ role: 'ADMIN' }),
  await asked.mayCall('POST /refunds'),
  asked.signal.aborted,
  (await asked.tokenFor('stock', { scopes: ['email'] })).length > 0,
])
const ann = await shop.token({ username: 'ann', roles: ['ADMIN'] })
await shop.setPermissions('ann', ['orders#refund'])
for (const headers of [
  { authorization: `Bearer ${ann}` },
  { cookie: await shop.signIn(newest, 'ann') },
]) {
  assert.deepEqual((await newest.inject({ url: '/ask', headers })).json(), [
    true,
    true,
    false,
    true,
  ])
}
assert.ok(await newest.realmgate.serviceToken({ scopes: ['email'], issuer: shop.url }))
assert.equal(newest.realmgate.status().ready, true)
const followed = await newest.realmgate.follow(ann, {
  access: { role: 'ADMIN' },
  until: AbortSignal.timeout(60_000),
})
await shop.disableUser('ann')
await new Promise((resolve) => followed.signal.addEventListener('abort', resolve))
assert.equal(followed.signal.reason.code, 'token_inactive')
await newest.close().then(shop.close)

await Promise.all([app.close(), several.close(), issuer.close()])
console.log('as released')
