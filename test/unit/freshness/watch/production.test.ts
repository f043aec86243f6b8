// A freeze, a restart, a busy realm and a wrong set-up, on the model of Keycloak. The options are the default ones.
import t from 'tap'
import { watchWarnings } from '../../../support/app.js'
import {
  asTenants,
  INACTIVE,
  many,
  startWatching as start,
  UNAVAILABLE,
  WINDOW,
} from '../../../support/model-app.js'

t.test(
  'after a freeze that killed the pooled connections, a disabled user is refused and others pass',
  async (t) => {
    for (const [how, count] of [
      ['resets', 1],
      ['resets', 40],
      ['hangs', 1],
      ['hangs', 3],
      ['hangs', 40],
    ]) {
      await t.test(`${count} that ${how}`, async (t) => {
        const { time, server, realm, ask, ann, bob } = await start(t)
        const tokens = [realm.token(ann), realm.token(bob)]
        server.deadSockets = { how, count }
        realm.change(ann, { enabled: false })
        time.freeze(10)
        t.same([await ask(tokens[0]), await ask(tokens[1])], [INACTIVE, 'ok'])
      })
    }
  },
)

t.test('a poll that gets no answer after a freeze does not count as caught up', async (t) => {
  const { time, server, realm, timed, ann } = await start(t)
  const token = realm.token(ann)
  realm.change(ann, { enabled: false })
  server.outage = 'hung'
  time.freeze(10)
  const first = timed(token)
  await time.pass(5)
  const later = timed(token)
  server.outage = undefined
  t.match(await time.until(Promise.all([first, later])), [{ status: 401 }, { status: 401 }])
})

t.test(
  'nor does one poll that fails in another way, or that is slow, after a freeze or when a tenant wakes',
  async (t) => {
    const TROUBLES = {
      'one 502': (server) => (
        (server.outage = 502),
        setTimeout(() => (server.outage = undefined), 100)
      ),
      "a proxy's 404": (server) => (
        (server.outage = 404),
        setTimeout(() => (server.outage = undefined), 100)
      ),
      'one reset': (server) => (server.deadSockets = { how: 'resets', count: 1 }),
      'one dead node of three': (server) => (server.deadNode = 502),
      'answers of 1.1 s': (server) => (server.delay = () => 1100),
    }
    for (const [name, trouble] of Object.entries(TROUBLES)) {
      for (const isTenant of [false, true]) {
        await t.test(`${name}, ${isTenant ? 'a tenant' : 'a freeze'}`, async (t) => {
          const { time, server, realm, ask, ann } = await start(t, isTenant ? asTenants : undefined)
          const token = realm.token(ann)
          t.equal(await ask(token), 'ok')
          // One failed poll before the freeze is no outage.
          server.deadSockets = { how: 'resets', count: 1 }
          await time.pass(isTenant ? 100 : 2)
          realm.change(ann, { enabled: false })
          if (!isTenant) time.freeze(100)
          trouble(server)
          const outcome = await ask(token)
          // The introspection may meet the dead node twice.
          t.equal(outcome === UNAVAILABLE && server.deadNode ? await ask(token) : outcome, INACTIVE)
        })
      }
    }
  },
)

t.test('a request waits for one poll, however often the event loop is blocked', async (t) => {
  for (const [outage, maxSeconds] of [
    [undefined, 1],
    ['hung', 3.2],
  ]) {
    await t.test(outage ?? 'answers of 300 ms', async (t) => {
      const { time, server, realm, timed, ann } = await start(t)
      const [token, requests] = [realm.token(ann), []]
      Object.assign(server, { outage, delay: () => 300 })
      await time.pass(60)
      for (let step = 0; step < 100; step++, await time.pass(0.2)) {
        time.freeze(1)
        requests.push(timed(token))
      }
      t.ok(
        (await time.until(Promise.all(requests))).every(
          ({ status, seconds }) => status === 200 && seconds < maxSeconds,
        ),
      )
    })
  }
})

t.test(
  'if Keycloak really is down after a freeze, tokens pass as in any outage once the polls have shown it',
  async (t) => {
    for (const [outage, firstWait, laterWait] of [
      ['refused', 3, 3],
      [503, 3, 3],
    ]) {
      await t.test(`${outage}`, async (t) => {
        const { time, server, realm, timed, ann } = await start(t)
        const token = realm.token(ann)
        server.outage = outage
        const afterFreeze = async (seconds) => {
          time.freeze(seconds)
          const result = await time.until(timed(token))
          return [result.status, Math.round(result.seconds)]
        }
        t.same(
          [await afterFreeze(10), await afterFreeze(0), await afterFreeze(10)],
          [
            [200, firstWait],
            [200, 0],
            [200, laterWait],
          ],
        )
      })
    }
  },
)

t.test(
  'after a freeze, timeouts and resets count as an outage only once no pool could explain them',
  async (t) => {
    const { time, server, realm, ask, ann, bob } = await start(t)
    const tokens = [realm.token(ann), realm.token(bob)]
    realm.change(ann, { enabled: false })
    server.deadSockets = { how: 'resets', count: 70 }
    time.freeze(10)
    t.same([await ask(tokens[0]), await ask(tokens[0])], [UNAVAILABLE, INACTIVE])
    server.outage = 'hung'
    time.freeze(10)
    t.equal(await ask(tokens[1]), UNAVAILABLE)
    await time.pass(60)
    t.equal(await ask(tokens[1]), 'ok')
  },
)

t.test(
  'after a restart with no saved events each live token is introspected once, however many the token cache holds',
  async (t) => {
    const roles = many(60, (index) => `a-role-with-a-long-name-${index}`)
    for (const [count, claims, options] of [
      [5000, { roles }, {}],
      [500, {}, { cacheSize: 100 }],
    ]) {
      await t.test(`${count} tokens, ${JSON.stringify(options)}`, async (t) => {
        const { server, realm, app, verifyAll } = await start(t, () => options)
        const users = many(count, () => realm.user(claims))
        const tokens = users.map((user) => realm.token(user, { ageSeconds: 60 }))
        Object.assign(users[0], { roles: ['CHANGED'] })
        Object.assign(users[1], { enabled: false })
        for (let round = 0; round < 3; round++) {
          t.same(
            (await verifyAll(tokens)).filter((code) => code !== 'ok'),
            ['token_inactive'],
          )
        }
        t.same(
          [(await app.realmgate.verify(tokens[0])).roles, server.count('introspect')],
          [['CHANGED'], count],
        )
      })
    }
  },
)

t.test("a tenant's new options judge the cached answer anew, and cost no call", async (t) => {
  let extra = 'FIRST'
  const { time, server, realm, app, ann } = await start(t, (realm, server) => {
    const options = asTenants(realm, server)
    const resolve = () => ({
      ...options.tenants.resolve(),
      rolesFrom: (claims) => [...claims.realm_access.roles, extra],
    })
    return { ...options, tenants: { ...options.tenants, resolve } }
  })
  const token = realm.token(ann, { ageSeconds: 60 })
  ann.roles = ['NOW']
  const roles = async () => (await time.until(app.realmgate.verify(token))).roles
  t.same(await roles(), ['NOW', 'FIRST'])
  extra = 'SECOND'
  await time.pass(70)
  t.same([await roles(), server.count('introspect')], [['NOW', 'SECOND'], 1])
})

t.test('a dead node re-checks nobody, even if its proxy responds with 404', async (t) => {
  for (const deadNode of [502, 404]) {
    await t.test(`${deadNode}`, async (t) => {
      const { time, server, realm, rechecked, ann } = await start(t)
      const tokens = { ann: realm.token(ann) }
      server.deadNode = deadNode
      await time.pass(300)
      t.same(await rechecked(tokens), [])
    })
  }
})

t.test(
  'dead connections are no outage for a tenant that slept through the freeze, or after an earlier outage',
  async (t) => {
    for (const isTenant of [true, false]) {
      await t.test(isTenant ? 'a tenant' : 'an earlier outage', async (t) => {
        const { time, server, realm, ask, ann } = await start(t, isTenant ? asTenants : undefined)
        const token = realm.token(ann)
        t.equal(await ask(token), 'ok')
        server.outage = isTenant ? undefined : 502
        await time.pass(isTenant ? 100 : 20)
        server.outage = undefined
        realm.change(ann, { enabled: false })
        time.freeze(120)
        if (isTenant) await time.pass(6)
        server.deadSockets = { how: 'resets', count: 20 }
        t.equal(await ask(token), INACTIVE)
      })
    }
  },
)

t.test('a job that keeps creating things costs no introspection', async (t) => {
  const { time, server, realm, verifyAll } = await start(t)
  const tokens = many(50, () => realm.token(realm.user()))
  for (const [type, path] of Object.entries({
    GROUP: 'groups',
    REALM_ROLE: 'roles',
    CLIENT: 'clients',
    CLIENT_SCOPE: 'client-scopes',
    ORGANIZATION: 'organizations',
  })) {
    realm.adminEvent('CREATE', type, `${path}/new`)
    await time.pass(WINDOW)
    t.same(
      [new Set(await verifyAll(tokens)), server.count('introspect')],
      [new Set(['ok']), 0],
      type,
    )
  }
})

t.test(
  "a stranger's flood of restarted logins re-checks nobody, hides no other event, and costs few calls",
  async (t) => {
    const { time, server, realm, ask, rechecked, ann, bob } = await start(t)
    const tokens = {
      ann: realm.token(ann),
      bob: realm.token(bob),
      pairwise: realm.token({ ...realm.user(), sub: 'other' }),
    }
    for (let index = 0; index < 30_000; index++) {
      realm.userEvent('RESTART_AUTHENTICATION', { time: server.nowMs() - (index % 5000) })
    }
    ann.enabled = false
    realm.userEvent('LOGOUT', { userId: ann.id, sessionId: 'hers' })
    const [polls, reads] = [server.count('config'), server.count('events')]
    await time.pass(WINDOW)
    t.same([await rechecked(tokens), await ask(tokens.ann)], [['ann'], INACTIVE])
    t.ok(server.count('events') - reads <= 4 * (server.count('config') - polls))
  },
)

t.test('a realm that saves only the five required types is trusted', async (t) => {
  const { realm, rechecked, logged, ann } = await start(t, ({ config }) => {
    config.enabledEventTypes = [
      'LOGOUT',
      'REVOKE_GRANT',
      'UPDATE_CREDENTIAL',
      'USER_DISABLED_BY_PERMANENT_LOCKOUT',
      'DELETE_ACCOUNT',
    ]
  })
  t.same([await rechecked({ ann: realm.token(ann) }), logged('events')], [[], []])
})

t.test(
  'an upgrade to a Keycloak that demands kc-admin-api, and a downgrade, go unnoticed',
  async (t) => {
    for (const adminScope of ['default', 'optional']) {
      await t.test(adminScope, async (t) => {
        const warnings = await watchWarnings()
        const { time, server, realm, ask, rechecked, bob } = await start(t)
        const bystander = { bob: realm.token(bob) }
        for (const version of [
          { needsAdminScope: true, adminScope },
          { needsAdminScope: false, adminScope: undefined },
        ]) {
          Object.assign(realm, version).serviceTokens.clear()
          const user = realm.user()
          const token = realm.token(user)
          realm.change(user, { enabled: false })
          await time.pass(WINDOW)
          t.same([await ask(token), await rechecked(bystander)], [INACTIVE, []])
          const tokenCalls = server.count('token')
          await time.pass(121)
          t.equal(server.count('token') - tokenCalls, 2, 'what worked is remembered')
        }
        t.same(await warnings(), [])
      })
    }
  },
)

t.test(
  'an instance whose credentials Keycloak has rejected and never accepted is not ready',
  async (t) => {
    const { time, server, realm, app } = await start(
      t,
      (realm) => void (realm.clientSecret = 'regenerated'),
    )
    const isReadyAfter = async (change) => (change(), await time.pass(70), app.realmgate.isReady())
    t.equal(app.realmgate.isReady(), false)
    t.equal(await isReadyAfter(() => (server.outage = 503)), false, 'an outage changes nothing')
    t.equal(
      await isReadyAfter(() => ([server.outage, realm.clientSecret] = [undefined, 'secret'])),
      true,
    )
    t.equal(
      await isReadyAfter(() => (realm.clientSecret = 'regenerated')),
      true,
      'nor does a later rejection',
    )
  },
)

t.test(
  'it is not ready while the first verdict is on its way, and is ready in every other case',
  async (t) => {
    const noAccount = {
      error: 'unauthorized_client',
      error_description: 'Client not enabled to retrieve service account',
    }
    for (const [name, before, expected] of [
      [
        'a slow verdict',
        (realm, server) =>
          void ([realm.clientSecret, server.delay] = [
            'other',
            (kind) => (kind === 'token' ? 2900 : 0),
          ]),
        false,
      ],
      ['the token endpoint fails', ({ overrides }) => void (overrides.token = [{}, 503]), true],
      ["a proxy's 401", ({ overrides }) => void (overrides.token = [{}, 401]), true],
      ['no service account', ({ overrides }) => void (overrides.token = [noAccount, 401]), true],
      [
        'bearer-only',
        ({ overrides }) =>
          void (overrides.token = [
            { error: 'invalid_client', error_description: 'Bearer-only not allowed' },
            400,
          ]),
        true,
      ],
      ['no watch', (realm) => ((realm.clientSecret = 'other'), { watch: undefined }), true],
      [
        'a tenant',
        (realm, server) => ((realm.clientSecret = 'other'), asTenants(realm, server)),
        true,
      ],
    ]) {
      await t.test(name, async (t) => {
        const { realm, app, ask, ann } = await start(t, before)
        const atFirst = app.realmgate.isReady()
        await ask(realm.token(ann))
        t.same([atFirst, app.realmgate.isReady()], [expected, expected])
      })
    }
  },
)
