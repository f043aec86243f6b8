// Each way in which access ends, on the real Keycloak, for each kind of open connection.
import { randomUUID } from 'node:crypto'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import browser from '../../../src/browser/index.js'
import { redisStore } from '../../../src/redis/index.js'
import { bearer, guardedApp, until } from '../../support/app.js'
import { SECRET, webClient } from '../../support/browser-app.js'
import { callbackHost, createRealm, keycloakUrl } from '../../support/keycloak.js'
import { authorize, cookieJar } from '../../support/login-form.js'
import {
  audienceMapper,
  groupsMapper,
  passwordClient,
  person,
  resourceServer,
} from '../../support/realms.js'
import { startRedis } from '../../support/redis.js'
import { connect, declareStreams, STREAM_KINDS } from '../../support/streams.js'

const [replicaPort, sitePort] = await Promise.all([findFreePort(), findFreePort()])
const CALLBACK = `http://${callbackHost}:${replicaPort}/auth`
const SITE = `http://localhost:${sitePort}`
const USERS = [
  'bystander',
  'disabled',
  'role',
  'group',
  'organization',
  'permission',
  'unnamed',
  'ann',
]
const realmJson = () => ({
  realm: 'streams',
  enabled: true,
  adminEventsEnabled: true,
  eventsEnabled: true,
  organizationsEnabled: true,
  roles: { realm: [{ name: 'USER' }, { name: 'READER' }] },
  groups: [{ name: 'staff' }],
  organizations: [
    { id: randomUUID(), name: 'acme', members: USERS.map((username) => ({ username })) },
  ],
  users: [
    ...USERS.map((name) => person(name, { realmRoles: ['USER', 'READER'], groups: ['/staff'] })),
    {
      username: 'service-account-demo-api',
      enabled: true,
      serviceAccountClientId: 'demo-api',
      clientRoles: { 'realm-management': ['view-events'] },
    },
  ],
  clients: [
    resourceServer({ orders: { view: 'READER' } }),
    passwordClient('demo-cli', { protocolMappers: [audienceMapper, groupsMapper] }),
    passwordClient('brief', { attributes: { 'access.token.lifespan': '4' } }),
    passwordClient('announced', {
      adminUrl: CALLBACK,
      attributes: {
        'backchannel.logout.url': `${CALLBACK}/backchannel-logout`,
        'backchannel.logout.session.required': 'true',
      },
    }),
    webClient('web', { redirectUris: [`${SITE}/auth/callback`] }),
    webClient('brief-web', {
      redirectUris: [`${SITE}/auth/callback`],
      attributes: { 'access.token.lifespan': '8' },
    }),
  ],
})
const realm = await createRealm(t, realmJson())
const other = await createRealm(t, realmJson())
const tokenOf = (username, from = realm) => from.token(username, { scope: 'organization:*' })

const ACCESSES = {
  any: 'authenticated',
  role: { issuer: 'any', role: 'USER' },
  group: { issuer: 'any', anyGroup: ['/staff'] },
  organization: { issuer: 'any', organization: { alias: 'acme' } },
  permission: { issuer: 'any', permissions: [{ resource: 'orders', scope: 'view' }] },
}

async function start(t, options, { port = 0, prepare, accesses = { any: ACCESSES.any } } = {}) {
  let writers
  const app = await guardedApp(t, { timeoutSeconds: 20, ...options }, async (app) => {
    await prepare?.(app)
    writers = await declareStreams(app, accesses)
  })
  const url = await app.listen({ host: '127.0.0.1', port })

  /** Opens every kind for the victim and the bystander, and a download for the victim. */
  async function expectEnding(t, { name = 'any', victim, bystander, change, code }) {
    const open = (headers, kinds, route = name) =>
      Promise.all(kinds.map((kind) => connect(t, `${url}/${route}/${kind}`, headers)))
    // The permission is taken from everyone.
    const survivors = await open(bystander, STREAM_KINDS, name === 'permission' ? 'role' : name)
    const [download, ...streams] = await open(victim, ['download', ...STREAM_KINDS])
    survivors.push(download)
    await change()
    await until(() => streams.every(({ ending }) => ending))
    t.same(
      streams.map(({ ending }) => ending),
      [`1008 ${code}`, 'ended', 'ended', 'ended'],
    )
    const order = randomUUID()
    for (const write of writers) write(order)
    await until(() => survivors.every(({ received }) => received.includes(order)))
    t.same(
      [
        survivors.filter(({ ending }) => ending),
        streams.filter(({ received }) => received.includes(order)),
      ],
      [[], []],
    )
    await t.resolves(
      until(() => writers.size === survivors.length),
      'the app has heard of each close',
    )
  }
  return { app, expectEnding }
}

t.test('under watch', async (t) => {
  const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
  const { expectEnding } = await start(
    t,
    {
      ...realm.options,
      authorizedParties: ['demo-cli'],
      introspection,
      watch: { everySeconds: 0.5 },
    },
    { accesses: ACCESSES },
  )
  const removeRole = async (id, name) =>
    realm.admin('DELETE', `/users/${id}/role-mappings/realm`, [
      await realm.admin('GET', `/roles/${name}`),
    ])
  const firstId = async (path) => (await realm.admin('GET', path))[0].id
  const bystanderPath = `/users/${await realm.userId('bystander')}`
  for (const [username, name, code, change] of [
    [
      'disabled',
      'any',
      'token_inactive',
      (id) => realm.admin('PUT', `/users/${id}`, { enabled: false }),
    ],
    ['role', 'role', 'role_missing', (id) => removeRole(id, 'USER')],
    [
      'group',
      'group',
      'group_missing',
      async (id) => realm.admin('DELETE', `/users/${id}/groups/${await firstId('/groups')}`),
    ],
    [
      'organization',
      'organization',
      'organization_missing',
      async (id) =>
        realm.admin('DELETE', `/organizations/${await firstId('/organizations')}/members/${id}`),
    ],
    ['unnamed', 'role', 'access_changed', (id) => removeRole(id, 'READER')],
    [
      'permission',
      'permission',
      'permission_missing',
      async () => {
        const resources = `/clients/${await realm.clientId('demo-api')}/authz/resource-server/resource`
        const [{ _id }] = await realm.admin('GET', `${resources}?name=orders`)
        await realm.admin('DELETE', `${resources}/${_id}`)
      },
    ],
  ]) {
    await t.test(username, async (t) => {
      await expectEnding(t, {
        name,
        // Keycloak refuses to introspect a token whose only organization is gone.
        code: username === 'organization' ? 'token_inactive' : code,
        victim: bearer(await tokenOf(username)),
        bystander: bearer(await tokenOf('bystander')),
        async change() {
          // A harmless edit, whose re-check has begun by the time of the victim's.
          await realm.admin('PUT', bystanderPath, {
            ...(await realm.admin('GET', bystanderPath)),
            firstName: username,
          })
          await change(await realm.userId(username))
        },
      })
    })
  }
})

t.test('expiry', async (t) => {
  const { expectEnding } = await start(t, realm.options)
  const bystander = bearer(await tokenOf('bystander'))
  const victim = bearer(await realm.token('ann', { client_id: 'brief' }))
  await expectEnding(t, { victim, bystander, change() {}, code: 'token_expired' })
})

t.test('what Keycloak tells another replica', async (t) => {
  const redis = await startRedis(t)
  const optionsOf = async () => ({
    realms: [realm, other].map(({ options }) => ({ ...options, logoutClients: ['announced'] })),
    revocation: { store: redisStore(await redis.client()) },
  })
  await start(t, await optionsOf(), { port: replicaPort })
  const { expectEnding } = await start(t, await optionsOf())
  const announced = async () => bearer(await realm.token('ann', { client_id: 'announced' }))

  await t.test('a logout', async (t) =>
    expectEnding(t, {
      victim: await announced(),
      bystander: bearer(await tokenOf('bystander')),
      change: async () => realm.admin('POST', `/users/${await realm.userId('ann')}/logout`),
      code: 'token_revoked',
    }),
  )
  await t.test('a not-before time', async (t) => {
    t.teardown(() => realm.admin('PUT', '', { notBefore: 0 }))
    await expectEnding(t, {
      victim: bearer(await realm.token('bystander', { client_id: 'announced' })),
      bystander: bearer(await tokenOf('bystander', other)),
      async change() {
        await realm.admin('PUT', '', { notBefore: Math.floor(Date.now() / 1000) + 1 })
        await realm.admin('POST', '/push-revocation')
      },
      code: 'token_revoked',
    })
  })
})

t.test("a cookie's stream", async (t) => {
  for (const [clientId, code] of [
    ['web', 'token_revoked'],
    ['brief-web', 'token_expired'],
  ]) {
    await t.test(code, async (t) => {
      let refreshes = 0
      const countRefreshes = (url, init) => (
        (refreshes += Number(String(init.body).includes('grant_type=refresh_token'))),
        fetch(url, init)
      )
      const prepare = (app) =>
        app.register(browser, {
          clientId,
          clientSecret: 'secret',
          appUrl: SITE,
          cookieSecrets: [SECRET],
        })
      const { expectEnding } = await start(
        t,
        { ...realm.options, fetch: countRefreshes },
        { port: sitePort, prepare },
      )
      const [jar, bystander] = [cookieJar(), bearer(await tokenOf('bystander'))]
      await jar.fetch(
        await authorize((await jar.fetch(`${SITE}/auth/login`)).headers.get('location'), 'ann'),
      )
      const signOut = () =>
        jar.fetch(`${SITE}/auth/logout`, { method: 'POST', headers: { origin: SITE } })
      await expectEnding(t, {
        victim: { cookie: jar.header(), origin: SITE },
        bystander,
        change: clientId === 'web' ? signOut : () => {},
        code,
      })
      t.equal(refreshes, 0)
    })
  }
})

t.test('of a tenant', async (t) => {
  const names = new Set([realm.name, other.name])
  const tenants = {
    baseUrl: keycloakUrl,
    resolve: (name) => (names.has(name) ? { audience: 'demo-api' } : undefined),
  }
  const { expectEnding } = await start(t, {
    tenants,
    keys: { refreshSeconds: 0.5, cooldownSeconds: 0.2 },
  })
  const endWith = async (t, code, change) =>
    expectEnding(t, {
      victim: bearer(await tokenOf('ann', other)),
      bystander: bearer(await tokenOf('bystander')),
      change,
      code,
    })

  await t.test('a removed key', (t) =>
    endWith(t, 'key_unknown', async () => {
      const [old] = await other.admin('GET', '/components?name=rsa')
      await other.admin('POST', '/components', {
        ...old,
        id: undefined,
        name: 'next',
        providerId: 'rsa-generated',
        config: {},
      })
      await other.admin('DELETE', `/components/${old.id}`)
    }),
  )
  await t.test('its leaving', (t) => endWith(t, 'issuer_untrusted', () => names.delete(other.name)))
})
