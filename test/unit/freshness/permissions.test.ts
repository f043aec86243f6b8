// On a model of Keycloak, in virtual time. What the real one answers is in test/integration/freshness/permissions.test.ts.
import t from 'tap'
import { requireAccess } from '../../../src/index.js'
import { guardedApp, handler, lastRefusal, outcome, times } from '../../support/app.js'
import { keycloakModel } from '../../support/keycloak-model.js'
import { virtualTime } from '../../support/virtual-time.js'

const [MISSING, UNAVAILABLE] = ['403 permission_missing', '503 issuer_unavailable']
const orders = (...scopes) => ({
  issuer: 'any',
  permissions: scopes.map((scope) => ({ resource: 'orders', scope })),
})
const ACCESS = {
  '/view': orders('view'),
  '/both': orders('view', 'edit'),
  '/admin': { ...orders('view'), role: 'ADMIN' },
  '/either': { anyOf: [orders('edit'), { issuer: 'any', role: 'ADMIN' }] },
  '/checked': { anyOf: [{ check: (_principal, { query }) => query.ok === '1' }, orders('edit')] },
  '/strict': { ...orders('view'), introspect: true },
  '/named': {
    issuer: 'any',
    permissions: [{ resource: ({ query }) => query.name, scope: 'view' }],
  },
  '/named/:name': {
    issuer: 'any',
    permissions: [{ resource: ({ params }) => params.name, scope: 'view' }],
  },
}
function declare(app) {
  for (const [path, access] of Object.entries(ACCESS)) {
    app.all(path, { config: { access } }, handler)
  }
  app.register(async (scope) =>
    scope.addHook('preHandler', requireAccess(orders('edit'))).get('/unlisted', handler),
  )
}

async function start(t, optionsFor = (realm) => realm.options) {
  const time = virtualTime()
  t.teardown(time.stop)
  const server = keycloakModel()
  const realm = server.realm()
  const app = await time.until(
    guardedApp(t, optionsFor(realm, server), declare, { pluginTimeout: 0 }),
  )
  await time.pass(2.5)
  const ask = (route, token, more) =>
    time.until(outcome(app, route, token, { concurrent: true, ...more }))
  const ann = realm.user({ permissions: ['orders#view'] })
  return {
    time,
    server,
    realm,
    app,
    ask,
    ann,
    token: realm.token(ann),
    calls: () => server.count('permission'),
  }
}

t.test(
  'an answer is kept by token, resource and scope for cacheSeconds, and concurrent questions share a call',
  async (t) => {
    const { time, realm, app, ask, ann, token, calls } = await start(t)
    t.same(
      [new Set(await time.until(times(20, () => outcome(app, '/view', token)))), calls()],
      [new Set(['ok']), 1],
    )
    t.same(
      [
        await ask('/both', token),
        await ask('/both', token),
        await ask('/named/orders', token),
        calls(),
      ],
      [MISSING, MISSING, 'ok', 2],
    )
    t.same(
      [await ask('/named/other', token), await ask('/view', realm.token(realm.user())), calls()],
      [MISSING, MISSING, 4],
    )
    ann.permissions = ['orders#edit']
    await time.pass(29)
    t.equal(await ask('/view', token), 'ok')
    await time.pass(1)
    t.equal(await ask('/view', token), MISSING)
  },
)

t.test(
  'Keycloak is asked last, before the body, and wherever the requirement stands',
  async (t) => {
    const { realm, ask, token, calls } = await start(t)
    t.same(
      [
        await ask('/admin', token),
        await ask('/view'),
        await ask('/named/a%23b', token),
        await ask('/checked?ok=1', token),
        calls(),
      ],
      ['403 role_missing', '401 token_missing', MISSING, 'ok', 0],
    )
    t.equal(
      await ask('POST /both', token, {
        payload: '{',
        headers: { 'content-type': 'application/json' },
      }),
      MISSING,
    )
    const editor = realm.token(realm.user({ permissions: ['orders#edit'] }))
    for (const [path, refusal] of [
      ['/either', '403 access_denied'],
      ['/checked', '403 access_denied'],
      ['/unlisted', MISSING],
    ]) {
      t.same([await ask(path, token), await ask(path, editor)], [refusal, 'ok'], path)
    }
  },
)

t.test(
  'only an answer that names the resource and the scope grants, and a failure is 503 and is not kept',
  async (t) => {
    const { time, server, realm, app, ask, ann, token } = await start(t)
    for (const [answer, expected] of [
      [[[]], MISSING],
      [[[{ rsid: 'orders', rsname: 'orders' }]], MISSING],
      [[[{ rsname: 'orders', scopes: ['view'] }]], MISSING],
      [[[{ rsid: 'orders', rsname: 'orders', scopes: 'view' }]], MISSING],
      [
        [
          [
            { rsid: 'x', rsname: 'Orders', scopes: ['view'] },
            { rsid: 'orders', rsname: 'orders', scopes: ['edit'] },
            null,
          ],
        ],
        MISSING,
      ],
      [[{ result: true }], UNAVAILABLE],
      [[{ access_token: 'rpt' }], UNAVAILABLE],
      [[{}, 403], UNAVAILABLE],
      [[{ error: 'server_error' }, 500], UNAVAILABLE],
    ]) {
      realm.overrides.permission = answer
      t.equal(await ask('/view', realm.token(ann)), expected, JSON.stringify(answer))
    }
    realm.overrides = {}
    const admin = realm.token(realm.user({ roles: ['ADMIN'] }))
    for (server.outage of ['refused', 'hung', 502]) {
      t.same(
        [await ask('/view', token), await ask('/either', token), await ask('/either', admin)],
        [UNAVAILABLE, UNAVAILABLE, 'ok'],
      )
    }
    t.notMatch(JSON.stringify(lastRefusal(app)), 'eyJ')
    server.outage = undefined
    await time.pass(2)
    t.equal(await ask('/view', token), 'ok')
  },
)

for (const route of ['/view', '/strict']) {
  t.test(
    `with watch, a tenant's answer lasts until a doubt, even one that came while it was under way (${route})`,
    async (t) => {
      const { time, server, realm, app, ask, ann, token, calls } = await start(
        t,
        ({ options: { audience, authorizedParties, introspection, fetch } }, { baseUrl }) => ({
          tenants: {
            baseUrl,
            resolve: () => ({ audience, authorizedParties, introspection, watch: true }),
          },
          timeoutSeconds: 10,
          fetch,
        }),
      )
      t.equal(await ask(route, token), 'ok')
      realm.change(realm.user(), {})
      await time.pass(3)
      t.same([await ask(route, token), calls()], ['ok', 1])
      realm.change(ann, {})
      await time.pass(3)
      server.delay = (kind) => (kind === 'permission' && calls() === 2 ? 6000 : 0)
      const slow = outcome(app, route, token, { concurrent: true })
      await time.pass(0.5)
      ann.permissions = []
      realm.adminEvent(
        'UPDATE',
        'AUTHORIZATION_POLICY',
        'clients/1/authz/resource-server/policy/role/2',
      )
      await time.pass(3)
      t.same([await ask(route, token), await slow, calls()], [MISSING, MISSING, 3])
    },
  )
}

t.test(
  'a new resource ends only denials, and no change of permissions costs an introspection',
  async (t) => {
    const { time, server, realm, ask, ann, token, calls } = await start(t, ({ options }) => ({
      ...options,
      watch: true,
    }))
    t.same([await ask('/view', token), await ask('/named/new', token), calls()], ['ok', MISSING, 2])
    ann.permissions.push('new#view')
    realm.adminEvent('CREATE', 'AUTHORIZATION_RESOURCE', 'authz/protection/resource_set/1')
    await time.pass(3)
    t.same([await ask('/view', token), await ask('/named/new', token), calls()], ['ok', 'ok', 3])
    ann.permissions = []
    realm.adminEvent('DELETE', 'AUTHORIZATION_RESOURCE', 'authz/protection/resource_set/1')
    await time.pass(3)
    t.same([await ask('/view', token), server.count('introspect')], [MISSING, 0])
  },
)

t.test('a realm without introspection is refused', async (t) => {
  const { server, app, ask, ann } = await start(t, ({ options: { fetch, ...first } }, server) => ({
    realms: [first, { issuer: server.realm('other').issuer, audience: 'api' }],
    fetch,
  }))
  t.match(
    [await ask('/view', server.realm('other').token(ann)), lastRefusal(app).actual],
    [MISSING, 'without the introspection option'],
  )
})

t.test(
  'the oldest answers are evicted, but never an introspection result for their sake',
  async (t) => {
    const { time, server, realm, app, ask, ann, calls } = await start(t)
    const token = realm.token(ann, { lightweight: true })
    const named = (index) => `/named?name=${String(index).padEnd(255, '.')}`
    const count = 10_000
    await ask(named(0), token)
    for (let from = 0; from < count; from += 1000) {
      await time.until(times(1000, (index) => outcome(app, named(from + index + 1), token)))
    }
    t.same(
      [await ask(named(count), token), calls(), await ask(named(0), token), calls()],
      [MISSING, count + 1, MISSING, count + 2],
    )
    t.equal(server.count('introspect'), 1)
  },
)

t.test('a tenant without authorizedParties is granted no permission', async (t) => {
  const { ask, token, calls } = await start(
    t,
    ({ options: { audience, introspection, fetch } }, { baseUrl }) => ({
      tenants: { baseUrl, resolve: () => ({ audience, introspection }) },
      fetch,
    }),
  )
  t.same([await ask('/view', token), calls()], ['403 permission_missing', 0])
})
