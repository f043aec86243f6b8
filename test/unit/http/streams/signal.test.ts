// request.realmgate.signal and follow() on a model of Keycloak, in virtual time.
import { getEventListeners } from 'node:events'
import t from 'tap'
import { requireAccess, requireRole } from '../../../../src/index.js'
import { ask as inject, until } from '../../../support/app.js'
import { dpopHeaders, dpopKey } from '../../../support/events.js'
import { asTenants, many, startWatching, WINDOW } from '../../../support/model-app.js'

const VIEW = { issuer: 'any', permissions: [{ resource: 'orders', scope: 'view' }] }

async function start(t, before, accesses = {}) {
  const opened = []
  const keepOpen = (request, reply) => void opened.push({ request, raw: reply.hijack().raw })
  const started = await startWatching(t, before, async (app) => {
    for (const [name, access] of Object.entries({ any: 'optional', ...accesses })) {
      app.get(`/open/${name}`, { config: { access } }, keepOpen)
    }
    app.get(
      '/open/hook',
      { preHandler: async (request, reply) => requireRole('USER')(request, reply) },
      keepOpen,
    )
    await app.register(async (folder) =>
      folder
        .addHook('preHandler', requireAccess({ issuer: 'any', role: 'USER' }))
        .get('/open/folder', keepOpen),
    )
  })
  const { app, time } = started
  /** Leaves a request open. Nothing is followed until its signal is read. */
  async function hold(token, name = 'any', more = {}) {
    const count = opened.length
    inject(app, `/open/${name}`, token, more).catch(() => {})
    // A proof is checked on Node's thread pool, in real time.
    if (more.headers?.dpop) await until(() => opened.length > count)
    for (let steps = 0; opened.length === count; steps++) {
      if (steps > 100) throw new Error(`/open/${name} has refused the token`)
      await time.pass(0.05)
    }
    return opened.at(-1)
  }
  return {
    ...started,
    hold,
    open: async (...args) => (await hold(...args)).request.realmgate.signal,
    follow: (...args) => time.until(app.realmgate.follow(...args)),
  }
}
const codesOf = (signals) => signals.map(({ reason }) => reason?.code)
const nowSeconds = () => Math.floor(Date.now() / 1000)

t.test('nothing is called or checked again until something about the token changes', async (t) => {
  let checks = 0
  let isOwner = true
  const access = { ...VIEW, check: () => (checks++, isOwner) }
  const { open, realm, server, time, ann, bob } = await start(t, undefined, { own: access })
  ann.permissions = ['orders#view']
  const signal = await open(realm.token(ann, { ageSeconds: 60 }), 'own')
  const calls = () => server.count('introspect') + server.count('permission')
  const callsAtOpening = calls()
  realm.change(bob, { enabled: false })
  await time.pass(200)
  t.same([checks, calls()], [1, callsAtOpening])

  realm.change(ann, {})
  await time.pass(WINDOW)
  t.same([checks, signal.aborted], [2, false], 'a harmless edit')
  isOwner = false
  realm.change(ann, {})
  await time.pass(WINDOW)
  t.match(signal.reason, { statusCode: 403, code: 'access_denied' })
})

t.test(
  "a scope's guard and a changed policy count, and the handler sees the new principal",
  async (t) => {
    const { open, hold, realm, time, ann } = await start(t, undefined, { view: VIEW })
    ann.permissions = ['orders#view']
    const token = realm.token(ann)
    const { request } = await hold(token)
    const signals = [
      await open(token, 'folder'),
      await open(token, 'view'),
      request.realmgate.signal,
    ]
    ann.permissions = []
    realm.adminEvent('UPDATE', 'AUTHORIZATION_POLICY', 'clients/1/authz/resource-server/policy/2')
    await time.pass(WINDOW)
    t.same(codesOf(signals), [undefined, 'permission_missing', undefined])
    realm.change(ann, { roles: ['USER', 'AUDITOR'] })
    await time.pass(WINDOW)
    t.same([signals[2].aborted, request.principal.roles], [false, ['USER', 'AUDITOR']])
    realm.change(ann, { roles: ['AUDITOR'] })
    await time.pass(WINDOW)
    t.same(codesOf(signals), ['role_missing', 'permission_missing', 'access_changed'])
  },
)

t.test('a signal that is first read after a change still hears of it', async (t) => {
  const { hold, realm, time, ann, bob } = await start(t, undefined, { view: VIEW })
  bob.permissions = ['orders#view']
  const held = [await hold(realm.token(ann)), await hold(realm.token(bob), 'view')]
  realm.change(ann, { enabled: false })
  bob.permissions = []
  realm.adminEvent('UPDATE', 'AUTHORIZATION_POLICY', 'clients/1/authz/resource-server/policy/2')
  await time.pass(10)
  const signals = held.map(({ request }) => request.realmgate.signal)
  t.same(codesOf(signals), [undefined, undefined], 'not before a listener can be added')
  await time.pass(0.3)
  t.same(codesOf(signals), ['token_inactive', 'permission_missing'])
})

t.test('a guard that a hook has called counts, and a question hides no change', async (t) => {
  const { open, hold, realm, time, ann } = await start(t, undefined, { user: { role: 'USER' } })
  const [signal, { request }] = [
    await open(realm.token(ann), 'hook'),
    await hold(realm.token(ann), 'user'),
  ]
  realm.change(ann, { roles: [] })
  await time.pass(WINDOW)
  t.equal(await time.until(request.realmgate.can({ role: 'USER' })), false)
  const late = request.realmgate.signal
  await time.pass(0.3)
  t.same(codesOf([signal, late]), ['role_missing', 'role_missing'])
})

t.test('after a realm-wide change', async (t) => {
  const followMany = ({ app, realm, time }, options) =>
    time.until(
      Promise.all(many(600, () => app.realmgate.follow(realm.token(realm.user()), options))),
    )

  await t.test('checks that hang keep no other connection open', async (t) => {
    const started = await start(t)
    const { follow, realm, time, ann } = started
    let result = true
    await followMany(started, { access: { check: () => result } })
    const { signal } = await follow(realm.token(ann), { access: { role: 'USER' } })
    ;[result, ann.roles] = [new Promise(() => {}), []]
    realm.adminEvent('DELETE', 'REALM_ROLE', 'roles/OTHER')
    await time.pass(WINDOW + 2)
    t.same(codesOf([signal]), ['role_missing'])
  })

  await t.test('a short outage closes none of those that wait their turn', async (t) => {
    const started = await start(t)
    const { realm, server, time } = started
    const crowd = await followMany(started)
    realm.overrides.introspect = [{}, 502]
    realm.adminEvent('DELETE', 'REALM_ROLE', 'roles/OTHER')
    await time.pass(10)
    realm.overrides.introspect = undefined
    server.delay = (kind) => (kind === 'introspect' ? 500 : 0)
    await time.pass(50)
    t.same(new Set(codesOf(crowd.map(({ signal }) => signal))), new Set([undefined]))
  })
})

t.test("other connections' successes do not prolong one whose re-check fails", async (t) => {
  const { follow, realm, time, ann, bob } = await start(t)
  const token = realm.token(ann)
  const signals = [(await follow(token)).signal, (await follow(realm.token(bob))).signal]
  realm.overrides.introspect = (form) => (form.get('token') === token ? [{}, 502] : undefined)
  realm.change(ann, {})
  for (let seconds = 0; seconds < WINDOW + 20; seconds++) {
    realm.change(bob, {})
    await time.pass(1)
  }
  t.same(codesOf(signals), ['issuer_unavailable', undefined])
})

t.test('a step-up holds as at the opening', async (t) => {
  const { hold, realm, time, ann } = await start(t, undefined, { recent: { maxAgeSeconds: 60 } })
  const { request } = await hold(realm.token(ann, { auth_time: nowSeconds() }), 'recent')
  await time.pass(90)
  const { signal } = request.realmgate
  realm.change(ann, { roles: ['USER', 'AUDITOR'] })
  await time.pass(WINDOW)
  t.same([signal.aborted, request.principal.roles], [false, ['USER', 'AUDITOR']])
})

t.test('it never aborts for an anonymous caller, or after the response has ended', async (t) => {
  const { hold, open, realm, time, ann } = await start(t)
  const { request, raw } = await hold(realm.token(ann, { exp: nowSeconds() + 10 }))
  const signals = [await open(), request.realmgate.signal]
  raw.emit('close')
  await time.pass(20)
  t.same(codesOf(signals), [undefined, undefined])
})

t.test('an outage', async (t) => {
  await t.test('alone closes nothing, until new requests fail too', async (t) => {
    const { open, realm, server, time, ann } = await start(t, () => ({
      watch: { maxStaleSeconds: 100 },
    }))
    const signal = await open(realm.token(ann))
    server.outage = 'hung'
    await time.pass(110)
    t.notOk(signal.aborted)
    await time.pass(10)
    t.match(signal.reason, { statusCode: 503, code: 'issuer_unavailable' })
  })

  for (const [seconds, expected] of [
    [12, undefined],
    [18, 'issuer_unavailable'],
  ]) {
    await t.test(`of ${seconds} s during a re-check`, async (t) => {
      const { open, realm, time, ann } = await start(t)
      const signal = await open(realm.token(ann))
      realm.overrides.introspect = [{}, 502]
      realm.change(ann, {})
      await time.pass(seconds)
      realm.overrides.introspect = undefined
      await time.pass(30)
      t.same(codesOf([signal]), [expected])
    })
  }

  await t.test('of a check function, which hangs', async (t) => {
    let result = true
    const { open, realm, time, ann } = await start(t, undefined, { own: { check: () => result } })
    const signal = await open(realm.token(ann), 'own')
    result = new Promise(() => {})
    realm.change(ann, {})
    await time.pass(WINDOW + 15)
    t.same(codesOf([signal]), ['issuer_unavailable'])
  })
})

t.test(
  'while the events are off, a connection is introspected as often as a request',
  async (t) => {
    let checks = 0
    const eventsOff = (realm) => void (realm.config.adminEventsEnabled = false)
    const { open, realm, server, time, ann } = await start(t, eventsOff, {
      own: { check: () => ++checks > 0 },
    })
    const signal = await open(realm.token(ann), 'own')
    await time.pass(65)
    t.same([server.count('introspect'), checks], [3, 1])
    ann.enabled = false
    await time.pass(31)
    t.same(codesOf([signal]), ['token_inactive'])
  },
)

t.test("a connection keeps its tenant's watch awake, and follows its new options", async (t) => {
  let audience = 'api'
  const tenantsWithFunction = (realm, server) => {
    const options = asTenants(realm, server)
    const { resolve } = options.tenants
    options.tenants.resolve = () => ({ ...resolve(), audience, rolesFrom: () => ['USER'] })
    return options
  }
  const { follow, realm, server, time, ann, bob } = await start(t, tenantsWithFunction)
  const signals = [(await follow(realm.token(ann))).signal, (await follow(realm.token(bob))).signal]
  await time.pass(150)
  realm.change(ann, { enabled: false })
  await time.pass(WINDOW)
  t.same(codesOf(signals), ['token_inactive', undefined])
  audience = 'other'
  await time.pass(60)
  t.same(codesOf(signals), ['token_inactive', 'audience_wrong'])
  await time.pass(40)
  const polls = server.count('events')
  await time.pass(20)
  t.equal(server.count('events'), polls, 'and the watch sleeps after the last')
})

t.test("one user's change does not wait behind a realm-wide one, nor does a request", async (t) => {
  const { app, follow, realm, server, time, timed, ann, bob } = await start(t)
  const crowd = await time.until(
    Promise.all(many(600, () => app.realmgate.follow(realm.token(realm.user())))),
  )
  const { signal } = await follow(realm.token(ann))
  server.delay = (kind) => (kind === 'introspect' ? 500 : 0)
  realm.adminEvent('DELETE', 'REALM_ROLE', 'roles/OTHER')
  await time.pass(WINDOW)
  realm.change(ann, { enabled: false })
  const request = await time.until(timed(realm.token(bob), '/strict'))
  await time.pass(WINDOW)
  t.same([signal.aborted, request.status, request.seconds < 1], [true, 200, true])
  await time.pass(45)
  t.same(new Set(codesOf(crowd.map(({ signal }) => signal))), new Set([undefined]))
})

t.test('a connection ends when its user loses anything that its principal had', async (t) => {
  const { follow, open, realm, time, app } = await start(t)
  const organization = (...roles) => ({ acme: { realm_access: { roles } }, beta: {} })
  const had = {
    groups: ['/staff'],
    resource_access: { api: { roles: ['read'] } },
    organization: organization('finance'),
    name: 'Ann',
    email: 'ann@example.com',
  }
  const CHANGES = {
    'a role': [{ roles: ['USER'] }, 'the role "EU"'],
    'a group': [{ claims: { ...had, groups: ['/other'] } }, 'the group "/staff"'],
    "a client's role": [
      { claims: { ...had, resource_access: {} } },
      'the role "read" of the client "api"',
    ],
    'an organization': [
      { claims: { ...had, organization: { acme: had.organization.acme } } },
      'the organization "beta"',
    ],
    'a role in one': [
      { claims: { ...had, organization: organization() } },
      'the role "finance" in the organization "acme"',
    ],
    'a gain': [{ roles: ['USER', 'EU', 'US'], claims: { ...had, groups: ['/a', '/staff'] } }],
    'an edited name': [{ claims: { ...had, name: 'Anne', email: 'anne@example.com' } }],
  }
  for (const [name, [changes, lost]] of Object.entries(CHANGES)) {
    const user = realm.user({ roles: ['USER', 'EU'], claims: had })
    const token = realm.token(user)
    const signals = [(await follow(token, { access: { role: 'USER' } })).signal, await open(token)]
    realm.change(user, changes)
    await time.pass(WINDOW)
    t.same(
      codesOf(signals),
      many(2, () => lost && 'access_changed'),
      name,
    )
    if (lost) t.equal(app.logs.at(-1).actual, `they have lost ${lost}`)
  }
})

t.test("the token's own claims never replace a route's introspection", async (t) => {
  const { hold, realm, time } = await start(t, undefined, { strict: { ...VIEW, introspect: true } })
  for (const roles of [['USER'], ['USER', 'ADMIN', 'NEW']]) {
    const user = realm.user({ roles: ['USER', 'ADMIN'], permissions: ['orders#view'] })
    const token = realm.token(user)
    // As a change in LDAP, which saves no event.
    user.roles = roles
    const { request } = await hold(token, 'strict')
    const { signal } = request.realmgate
    await time.pass(1)
    t.same([signal.aborted, request.principal.roles], [false, roles])
  }
})

t.test('renew', async (t) => {
  const access = { role: 'USER', check: ({ claims }) => claims.plan !== 'free' }
  const OPENERS = {
    follow: ({ follow }, token) => follow(token, { access }),
    async request({ hold }, token) {
      const { realmgate } = (await hold(token, 'own')).request
      return { signal: realmgate.signal, renew: realmgate.renew }
    },
  }
  const lasting = (seconds) => ({ exp: nowSeconds() + seconds })
  for (const [name, opener] of Object.entries(OPENERS)) {
    await t.test(`${name}: carries the connection on, and follows the new token`, async (t) => {
      const started = await start(t, undefined, { own: access })
      const { realm, time, ann } = started
      const { signal, renew } = await opener(started, realm.token(ann, lasting(10)))
      ann.roles = ['USER', 'EU']
      t.same((await time.until(renew(realm.token(ann, lasting(100))))).roles, ['USER', 'EU'])
      await time.pass(50)
      t.notOk(signal.aborted)
      realm.change(ann, { roles: ['USER'] })
      await time.pass(WINDOW)
      t.same(codesOf([signal]), ['access_changed'])
      await t.rejects(
        time.until(renew(realm.token(ann))),
        { code: 'access_changed' },
        'it stays ended',
      )
    })

    await t.test(`${name}: throws for any other token, and the old expiry stands`, async (t) => {
      const started = await start(t, undefined, { own: access })
      const { realm, time, ann, bob } = started
      ann.roles = bob.roles = ['USER', 'EU']
      const { signal, renew } = await opener(started, realm.token(ann, lasting(10)))
      for (const [token, code] of [
        [realm.token(bob), 'access_denied'],
        [realm.token(ann, { ageSeconds: 60 }), 'access_denied'],
        [realm.token(ann, { plan: 'free' }), 'access_denied'],
        [realm.token({ ...ann, roles: ['EU'] }), 'role_missing'],
        [realm.token({ ...ann, roles: ['USER'] }), 'access_changed'],
        [realm.token(ann, { aud: 'other' }), 'audience_wrong'],
        [realm.token(ann, { cnf: { jkt: 'x' } }), 'proof_required'],
        [Buffer.from(realm.token(ann)), 'token_malformed'],
      ]) {
        await t.rejects(time.until(renew(token)), { code }, code)
      }
      t.notOk(signal.aborted)
      await time.pass(11)
      t.same(codesOf([signal]), ['token_expired'])
    })

    await t.test(`${name}: a re-check of the old token does not undo it`, async (t) => {
      const started = await start(t, undefined, { own: access })
      const { realm, server, time, ann } = started
      const { signal, renew } = await opener(started, realm.token(ann, lasting(10)))
      server.delay = (kind) => (kind === 'introspect' ? 2900 : 0)
      realm.change(ann, {})
      while (server.count('introspect') === 0) await time.pass(0.1)
      await time.pass(2.2)
      await time.until(renew(realm.token(ann, lasting(100))))
      await time.pass(50)
      t.notOk(signal.aborted)
    })
  }

  await t.test('the request has the new token, and a step-up must still be recent', async (t) => {
    const { hold, realm, time, ann } = await start(t, undefined, { recent: { maxAgeSeconds: 60 } })
    const signedIn = { auth_time: nowSeconds() }
    const { request } = await hold(realm.token(ann, signedIn), 'recent')
    const next = realm.token(ann, signedIn)
    const principal = await time.until(request.realmgate.renew(next))
    t.same([request.accessToken === next, request.principal === principal], [true, true])
    await time.pass(90)
    const late = request.realmgate.renew(realm.token(ann, signedIn))
    await t.rejects(time.until(late), { code: 'step_up_required' })
    await t.rejects((await hold()).request.realmgate.renew(next), { code: 'token_missing' })
  })

  await t.test('a claim that only introspection gives is not lost', async (t) => {
    const { hold, realm, time, ann } = await start(t)
    const [first, next] = many(2, () => realm.token(ann))
    const { signal, renew } = (await hold(first)).request.realmgate
    realm.change(ann, { claims: { groups: ['/staff'] } })
    await time.pass(WINDOW + 2)
    const claims = { ...ann.claims }
    ann.claims = undefined
    const fresh = realm.token(ann)
    ann.claims = claims
    for (const token of [next, fresh]) t.same((await time.until(renew(token))).groups, ['/staff'])
    t.notOk(signal.aborted)
  })

  await t.test('a step-up holds from before a slow check', async (t) => {
    const check = () => new Promise((resolve) => setTimeout(resolve, 2500, true))
    const { follow, realm, time, ann } = await start(t)
    const signedIn = { auth_time: nowSeconds() }
    const { signal, renew } = await follow(realm.token(ann, signedIn), {
      access: { maxAgeSeconds: 60, check },
    })
    await time.pass(56.5)
    await time.until(renew(realm.token(ann, signedIn)))
    realm.change(ann, {})
    await time.pass(WINDOW + 3)
    t.notOk(signal.aborted)
  })

  await t.test('a bound connection takes only a token for the same key', async (t) => {
    const [key, other] = [await dpopKey(), await dpopKey()]
    const { hold, realm, time, ann } = await start(t, () => ({
      resourceUrl: 'https://api.example',
    }))
    const boundTo = ({ cnf }) => realm.token(ann, { typ: 'DPoP', cnf })
    const token = boundTo(key)
    const headers = await dpopHeaders(token, key.proof('https://api.example/open/any', token))
    const { renew } = (await hold(undefined, 'any', { headers })).request.realmgate
    await t.resolves(time.until(renew(boundTo(key))))
    for (const next of [boundTo(other), realm.token(ann)]) {
      await t.rejects(time.until(renew(next)), { code: 'proof_invalid' })
    }
  })
})

t.test('follow', async (t) => {
  await t.test('throws the refusal, or a mistake in its options', async (t) => {
    const { follow, realm, ann } = await start(t)
    const token = realm.token(ann)
    t.equal((await follow(token, { access: { role: 'USER' } })).principal.subject, ann.id)
    await t.rejects(follow(token, { access: { role: 'ADMIN' } }), { code: 'role_missing' })
    await t.rejects(follow(token, { access: { check: () => false } }), { code: 'access_denied' })
    await t.rejects(follow(undefined), { code: 'token_malformed' })
    await t.rejects(follow(realm.token(ann, { cnf: { jkt: 'x' } })), { code: 'proof_required' })
    for (const options of [
      { access: undefined },
      { access: 'public' },
      { acess: {} },
      { until: true },
      { access: { dpop: true } },
      { access: { organization: { alias: () => 'acme' } } },
    ]) {
      await t.rejects(follow(token, options), TypeError)
    }
  })

  await t.test('stops at until, and leaves no listener on it', async (t) => {
    const { follow, realm, server, time, ann, bob } = await start(t)
    const [closed, shared] = [new AbortController(), new AbortController()]
    const signals = [
      (await follow(realm.token(ann), { until: closed.signal })).signal,
      (await follow(realm.token(ann), { until: AbortSignal.abort() })).signal,
      (await follow(realm.token(bob), { until: shared.signal })).signal,
    ]
    await time.pass(1)
    closed.abort()
    const calls = server.count('introspect')
    for (const user of [ann, bob]) realm.change(user, { enabled: false })
    await time.pass(WINDOW)
    t.same(codesOf(signals), [undefined, undefined, 'token_inactive'])
    t.same([server.count('introspect') - calls, getEventListeners(shared.signal, 'abort')], [1, []])
  })
})

t.test('a signal that is read before the guards have run', async (t) => {
  const signals = []
  const early = async ({ realmgate }) => void signals.push(realmgate.signal)
  const slowly = () => new Promise((resolve) => setTimeout(resolve, 10_000))
  const load = async (request) => void (await slowly(), (request.order = { name: 'orders' }))
  const keepOpen = (_request, reply) => void reply.hijack()
  const guardsByRoute = {
    record: [load, requireAccess({ check: (_principal, { order }) => order.name === 'orders' })],
    name: [
      load,
      requireAccess({ permissions: [{ resource: ({ order }) => order.name, scope: 'view' }] }),
    ],
    slow: [requireAccess({ ...VIEW, check: () => slowly().then(() => true) })],
    public: [requireRole('USER')],
  }
  const { app, realm, time } = await startWatching(t, undefined, async (app) => {
    for (const [name, guards] of Object.entries(guardsByRoute)) {
      await app.register(async (folder) => {
        for (const hook of [early, ...guards]) folder.addHook('preHandler', hook)
        const access = name === 'public' ? 'public' : 'authenticated'
        folder.get(`/early/${name}`, { config: { access } }, keepOpen)
      })
    }
  })
  async function codeAfter(name, changes) {
    const user = realm.user({ permissions: ['orders#view'] })
    inject(app, `/early/${name}`, realm.token(user)).catch(() => {})
    await time.pass(1)
    realm.change(user, changes)
    await time.pass(25)
    return signals.at(-1).reason?.code
  }
  t.same(
    [await codeAfter('record', {}), await codeAfter('name', {})],
    [undefined, undefined],
    'a guard is not re-checked before its record is loaded',
  )
  t.equal(await codeAfter('record', { enabled: false }), 'token_inactive')
  t.equal(
    await codeAfter('slow', { permissions: [] }),
    'permission_missing',
    'a change during a guard',
  )
  t.equal(await codeAfter('public', { enabled: false }), 'token_inactive')
})

t.test('an alternative that the opening did not need still counts, until it is lost', async (t) => {
  let [signal, isOwner] = [undefined, true]
  const member = { organization: { alias: ({ params }) => params.org } }
  const schema = { params: { type: 'object', properties: { org: { type: 'integer' } } } }
  const { app, realm, time } = await startWatching(t, undefined, (app) =>
    app.register(async (folder) =>
      folder
        .addHook('onRequest', requireAccess({ anyOf: [{ check: () => isOwner }, member] }))
        .get('/org/:org', { schema }, (request, reply) => {
          signal = request.realmgate.signal
          reply.hijack()
        }),
    ),
  )
  const [user, organization] = [realm.user(), ['7', '8']]
  inject(app, '/org/7', realm.token(user, { organization })).catch(() => {})
  await time.pass(1)
  isOwner = false
  realm.change(user, {})
  await time.pass(WINDOW)
  t.equal(signal.aborted, false)
  organization.shift()
  realm.change(user, {})
  await time.pass(WINDOW)
  t.equal(signal.reason.code, 'access_changed')
})
