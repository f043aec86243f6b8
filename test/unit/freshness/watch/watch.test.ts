// The traps of the feed, on a model of Keycloak and in virtual time. What each real action does is in test/integration/freshness/watch/watch.test.ts.
import t from 'tap'
import { Invalidations } from '../../../../src/freshness/watch/invalidations.js'
import { MAX_INVALIDATIONS } from '../../../../src/freshness/watch/watch-manager.js'
import { guardedApp, outcome, times, watchWarnings } from '../../../support/app.js'
import { dpopHeaders, dpopKey } from '../../../support/events.js'
import { keycloakModel } from '../../../support/keycloak-model.js'
import {
  INACTIVE,
  startWatching as start,
  UNAVAILABLE,
  WINDOW,
} from '../../../support/model-app.js'

t.test(
  'a token in doubt is introspected once, and the answer is its principal until the next event',
  async (t) => {
    const { time, server, realm, app, ask, ann, bob } = await start(t)
    const [token, bystander] = [realm.token(ann), realm.token(bob)]
    t.same([await ask(token, '/user'), server.count('introspect')], ['ok', 0])
    realm.change(ann, { roles: [] })
    await time.pass(WINDOW)
    t.same(
      new Set(await time.until(times(5, () => outcome(app, '/user', token)))),
      new Set(['403 role_missing']),
    )
    await time.pass(120)
    t.same(
      [
        await ask(token),
        await ask(bystander, '/user'),
        await ask(realm.token(ann)),
        server.count('introspect'),
      ],
      ['ok', 'ok', 'ok', 1],
    )
    realm.change(ann, { enabled: false })
    await time.pass(WINDOW)
    await t.rejects(time.until(app.realmgate.verify(token)), { code: 'token_inactive' })
    realm.change(ann, { enabled: true, roles: ['USER'] })
    await time.pass(WINDOW)
    t.same([await ask(token, '/user'), server.count('introspect')], ['ok', 3])
    t.same(
      [await ask(token, '/strict'), await ask(token, '/strict'), server.count('introspect')],
      ['ok', 'ok', 5],
    )
  },
)

t.test(
  'an event doubts whom it names; an admin event of any other kind doubts everyone',
  async (t) => {
    const { time, realm, rechecked, ann, bob } = await start(t)
    const odd = realm.user({ id: 'f:ldap:Sales/Ann' })
    const tokens = {
      ann: realm.token(ann, { sid: 'Session-1', jti: 'token-1', preferred_username: 'ann' }),
      'ann elsewhere': realm.token(ann, { preferred_username: 'ann' }),
      bob: realm.token(bob, { preferred_username: 'bob' }),
      odd: realm.token(odd),
      renamed: realm.token(
        { ...realm.user(), sub: 'carl@example.com' },
        { preferred_username: 'carl' },
      ),
    }
    const [all, ofAnn] = [Object.keys(tokens), ['ann', 'ann elsewhere', 'renamed']]
    const admin = (...event) => [event.join(' '), () => realm.adminEvent(...event)]
    const user = (type, more) => [`${type} ${Object.keys(more)}`, () => realm.userEvent(type, more)]
    for (const [[name, act], expected] of [
      [admin('CREATE', 'USER', 'users/new'), []],
      [admin('DELETE', 'USER', `users/${ann.id.toUpperCase()};x=1`), ofAnn],
      [admin('CREATE', 'GROUP_MEMBERSHIP', `users/${ann.id}/groups/g`), ofAnn],
      [admin('UPDATE', 'USER', `users/${odd.id}`), ['odd', 'renamed']],
      [admin('DELETE', 'ORGANIZATION_MEMBERSHIP', `organizations/o/members/${ann.id}`), ofAnn],
      [admin('DELETE', 'USER_SESSION', 'sessions/Session-1'), ['ann']],
      [admin('UPDATE', 'USER_PROFILE', 'users/profile'), all],
      [admin('UPDATE', 'REALM', 'users/replaced-by-an-import'), all],
      [admin('UPDATE', 'REALM', undefined), all],
      [admin('INVENT', 'SOMETHING_NEW', 'somewhere/else'), all],
      [admin('CREATE', 'REALM_ROLE', 'roles/new/composites'), all],
      [admin('CREATE', 'REALM_ROLE_MAPPING', 'groups/g'), all],
      [admin('UPDATE', 'GROUP', 'groups/g/children'), all],
      [admin('CREATE', 'CLIENT_SCOPE', 'default-default-client-scopes/s'), all],
      [admin('DELETE', 'REALM_ROLE_MAPPING', 'ui-ext/role-mapping-delete/groups/g'), all],
      [admin('UPDATE', 'AUTHORIZATION_POLICY', 'somewhere/else'), all],
      [user('LOGOUT', { sessionId: 'Session-1' }), ['ann']],
      [user('LOGOUT', { sessionId: 'Session-1', userId: ann.id }), ['ann', 'ann elsewhere']],
      [user('UPDATE_CREDENTIAL', { sessionId: 'Session-1', userId: ann.id }), ofAnn],
      [user('RESTART_AUTHENTICATION', { userId: ann.id }), ofAnn],
      [
        user('RESTART_AUTHENTICATION', { userId: ann.id, details: { username: 'ann' } }),
        ['ann', 'ann elsewhere'],
      ],
      [user('RESTART_AUTHENTICATION', { details: { username: 'bob' } }), []],
      [
        user('IMPERSONATE', {
          userId: ann.id,
          details: { impersonator: 'bob', impersonator_realm: 'test' },
        }),
        ['bob', 'odd'],
      ],
      [
        user('IMPERSONATE', {
          userId: ann.id,
          details: { impersonator: 'bob', impersonator_realm: 'master' },
        }),
        [],
      ],
      [user('REVOKE_GRANT', { details: { token_id: 'token-1' } }), ['ann']],
      [user('USER_DISABLED_BY_PERMANENT_LOCKOUT', { userId: ann.id }), ofAnn],
      [user('LOGOUT', {}), []],
      [user('LOGIN_ERROR', { userId: ann.id }), []],
    ]) {
      act()
      await time.pass(WINDOW)
      t.same(await rechecked(tokens), expected, name)
    }
  },
)

t.test('a lightweight token, a bound one and one without iat are doubted too', async (t) => {
  const key = await dpopKey()
  const { time, server, realm, ask, ann } = await start(t, () => ({
    resourceUrl: 'https://api.example',
  }))
  const [light, bound, timeless] = [
    { lightweight: true },
    { typ: 'DPoP', cnf: key.cnf },
    { iat: undefined },
  ].map((claims) => realm.token(ann, claims))
  const askBound = async () =>
    ask(undefined, '/', {
      headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)),
    })
  t.same([await ask(light), await ask(light), server.count('introspect')], ['ok', 'ok', 1])
  await time.pass(30)
  t.same([await ask(light), server.count('introspect')], ['ok', 2], 'cacheSeconds holds as ever')
  t.same([await askBound(), await ask(timeless)], ['ok', 'ok'])
  realm.change(ann, { enabled: false })
  await time.pass(WINDOW)
  t.same([await ask(light), await askBound(), await ask(timeless)], [INACTIVE, INACTIVE, INACTIVE])
})

t.test('an answer that was under way when an event came clears nothing', async (t) => {
  for (const lightweight of [false, true]) {
    await t.test(`lightweight: ${lightweight}`, async (t) => {
      const { time, server, realm, app, ann } = await start(t, () => ({ timeoutSeconds: 60 }))
      const token = realm.token(ann, { lightweight, ageSeconds: 60 })
      server.delay = (kind) => (kind === 'introspect' ? 10_000 : 0)
      const early = outcome(app, '/', token)
      await time.pass(1)
      realm.change(ann, { enabled: false })
      await time.pass(WINDOW)
      t.same(
        [
          await time.until(Promise.all([early, outcome(app, '/', token)])),
          server.count('introspect'),
        ],
        [[INACTIVE, INACTIVE], 2],
      )
    })
  }
})

t.test(
  "Keycloak's clock decides, and an event counts for a token issued between its time and its storing",
  async (t) => {
    for (const aheadMs of [-3_000_000, 3_000_000]) {
      await t.test(`ahead by ${aheadMs} ms`, async (t) => {
        const { time, server, realm, ask, rechecked, ann } = await start(t, (_realm, server) => {
          server.aheadMs = aheadMs
          return { clockToleranceSeconds: 4000 }
        })
        const token = realm.token(ann)
        realm.change(ann, { enabled: false }, { time: server.nowMs() - 8000 })
        await time.pass(WINDOW + 1)
        t.same([await ask(token), await rechecked({ new: realm.token(ann) })], [INACTIVE, []])

        const other = realm.user()
        const before = realm.token(other)
        server.aheadMs -= 600_000
        realm.change(other, { enabled: false })
        await time.pass(60 + WINDOW)
        t.equal(await ask(before), INACTIVE, 'when that clock is set back, within a minute')
      })
    }
  },
)

t.test('a burst is read in pages; one that cannot be read doubts everyone', async (t) => {
  const { time, server, realm, ask, rechecked, ann, bob } = await start(t)
  const tokens = { ann: realm.token(ann), bob: realm.token(bob) }
  const burst = async (count, more) => {
    for (let at = 0; at < count; at++) realm.adminEvent('UPDATE', 'USER', `users/${at}`, more(at))
    realm.change(ann, { enabled: false })
    await time.pass(WINDOW)
    const names = await rechecked(tokens)
    await time.pass(15)
    await rechecked(tokens)
    return names
  }
  const spread = (at) => ({ time: server.nowMs() - 1 - (at % 1000) })
  t.same(await burst(3000, spread), ['ann'])
  t.same(await burst(11_000, spread), ['ann', 'bob'], 'too many')
  t.same(await burst(600, () => ({})), ['ann', 'bob'], 'more than a page in one millisecond')
  t.same(
    await burst(1, () => ({ representation: 'x'.repeat(17 << 20) })),
    ['ann', 'bob'],
    'too large',
  )
  t.same([await ask(tokens.ann), await ask(tokens.bob)], [INACTIVE, 'ok'])
})

t.test(
  'while Keycloak is away, tokens in doubt get 503, and the others pass until maxStaleSeconds',
  async (t) => {
    for (const outage of ['refused', 'hung', 502, 404]) {
      await t.test(`${outage}`, async (t) => {
        const { time, server, realm, app, ask, logged, ann, bob } = await start(t, () => ({
          watch: { maxStaleSeconds: 30 },
        }))
        const carl = realm.user()
        const [inDoubt, bystander, changed] = [ann, bob, carl].map((user) => realm.token(user))
        realm.change(ann, {})
        await time.pass(WINDOW)
        server.outage = outage
        realm.change(carl, { enabled: false })
        await time.pass(4)
        t.equal(await outcome(app, '/', bystander), 'ok', 'with no time passing')
        t.equal(await ask(inDoubt), UNAVAILABLE)
        await time.pass(30)
        t.same(
          [
            await ask(bystander),
            app.realmgate.isReady(),
            logged('cannot read the events').length > 0,
          ],
          [UNAVAILABLE, true, true],
        )
        server.outage = undefined
        await time.pass(WINDOW)
        t.same(
          [await ask(bystander), await ask(inDoubt), await ask(changed)],
          ['ok', 'ok', INACTIVE],
        )
        t.same([logged('can be read again').length, logged('cannot be trusted').length], [1, 0])
      })
    }
  },
)

t.test('after a gap in which events may have expired, everyone is in doubt', async (t) => {
  const { time, realm, rechecked, ann } = await start(t)
  const tokens = { ann: realm.token(ann) }
  const after = (seconds) => (time.freeze(seconds), rechecked(tokens))
  t.same([await after(200), await after(400)], [[], ['ann']])
  realm.config.eventsExpiration = 60
  t.same([await after(50), await after(70)], [[], ['ann']])
})

t.test('after a start or a freeze, nothing that happened meanwhile is lost', async (t) => {
  const { time, realm, ask, ann, bob } = await start(t)
  ann.enabled = false
  t.equal(await ask(realm.token(ann, { ageSeconds: 10 })), INACTIVE)
  const token = realm.token(bob)
  t.equal(await ask(token), 'ok')
  realm.change(bob, { enabled: false })
  time.freeze(10)
  t.equal(await ask(token), INACTIVE)
})

t.test(
  'a feed that cannot be trusted means an introspection in each cacheSeconds, and the log says what to switch on',
  async (t) => {
    const warnings = await watchWarnings()
    const FAULTS = [
      [({ config }) => (config.adminEventsEnabled = false), /Admin events settings.*Save events/],
      [({ config }) => (config.eventsEnabled = false), /User events settings.*Save events/],
      [
        ({ config }) => (config.enabledEventTypes = ['LOGIN', 'LOGOUT']),
        /add REVOKE_GRANT, UPDATE_CREDENTIAL/,
      ],
      [(realm) => (realm.mayViewEvents = false), /assign view-events/],
      [
        ({ overrides }) => (overrides.config = [{ message: 'Forbidden' }, 403]),
        /^(?!.*view-events).*a proxy/,
      ],
      [(realm) => (realm.needsAdminScope = true), /^(?!.*proxy).*kc-admin-api/],
      [({ overrides }) => (overrides.config = [{}, 404]), /must reach \/admin\/realms/],
      [({ overrides }) => (overrides.events = [[{ no: 'time' }]]), /must reach \/admin\/realms/],
    ]
    for (const [spoil, hint] of FAULTS) {
      await t.test(`${spoil}`, async (t) => {
        const { time, server, realm, ask, rechecked, logged, ann, bob } = await start(t)
        const [token, unused] = [realm.token(ann), realm.token(bob)]
        const healthy = {
          config: { ...realm.config },
          overrides: {},
          mayViewEvents: true,
          needsAdminScope: false,
        }
        spoil(realm)
        // A 404 counts as an outage at first.
        await time.pass(String(spoil).includes('404') ? 13 : WINDOW)
        t.same([await ask(token), await ask(token), server.count('introspect')], ['ok', 'ok', 1])
        ann.enabled = false
        realm.change(bob, { enabled: false })
        await time.pass(30)
        t.equal(await ask(token), INACTIVE)
        t.match(logged('the events cannot be trusted'), { length: 1, 0: { hint } })
        Object.assign(realm, healthy)
        await time.pass(WINDOW + 1)
        t.same(
          [await ask(unused), await rechecked({ new: realm.token(realm.user()) })],
          [INACTIVE, []],
        )
      })
    }
    t.match(await warnings(), {
      length: FAULTS.length,
      0: /^REALMGATE_WATCH_UNTRUSTED .*does not save admin events/,
    })
  },
)

t.test(
  'under a realm-wide doubt few calls are in flight and no request fails, unless Keycloak hangs',
  async (t) => {
    const { time, server, realm, app } = await start(t)
    const tokens = Array.from({ length: 400 }, () => realm.token(realm.user()))
    let [inFlight, most] = [0, 0]
    server.delay = (kind) => {
      if (kind !== 'introspect') return 0
      most = Math.max(most, ++inFlight)
      return new Promise((resolve) => setTimeout(() => resolve(inFlight--), 500))
    }
    async function rush(outage) {
      realm.adminEvent('DELETE', 'REALM_ROLE', 'roles/OTHER')
      await time.pass(WINDOW)
      server.outage = outage
      const beganAtMs = Date.now()
      const codes = await time.until(
        Promise.all(tokens.map((token) => app.realmgate.verify(token).catch((error) => error))),
      )
      return {
        codes: new Set(codes.map(({ code = 'ok' }) => code)),
        seconds: (Date.now() - beganAtMs) / 1000,
      }
    }
    t.same([(await rush()).codes, most, server.count('introspect')], [new Set(['ok']), 16, 400])
    const { codes, seconds } = await rush('hung')
    t.same([codes, seconds < 7], [new Set(['issuer_unavailable']), true])
  },
)

t.test(
  'each realm and tenant has its own watch, and a tenant is polled only while its tokens come',
  async (t) => {
    const { time, server, realm, app, ask, rechecked, ann } = await start(
      t,
      ({ options: { issuer, audience, introspection } }, server) => {
        const common = { audience, authorizedParties: ['web'], introspection, watch: true }
        return {
          ...{
            issuer: undefined,
            audience: undefined,
            authorizedParties: undefined,
            introspection: undefined,
            watch: undefined,
          },
          realms: [issuer, server.realm('second').issuer].map((issuer) => ({ issuer, ...common })),
          tenants: { baseUrl: server.baseUrl, resolve: () => ({ ...common, rolesFrom: () => [] }) },
        }
      },
    )
    const realms = { first: realm, second: server.realm('second'), tenant: server.realm('tenant') }
    const tokens = Object.fromEntries(
      Object.entries(realms).map(([name, each]) => [name, each.token(ann)]),
    )
    t.same(await rechecked(tokens), ['tenant'], 'its watch has only begun')
    for (const [name, each] of Object.entries(realms)) {
      each.adminEvent('UPDATE', 'CLIENT', 'clients/c')
      await time.pass(WINDOW)
      t.same(await rechecked(tokens), [name])
    }
    const pollsIn = async (seconds) => {
      const before = server.count('admin-events')
      await time.pass(seconds)
      return server.count('admin-events') - before
    }
    t.same([await pollsIn(20), await pollsIn(60), await pollsIn(20)].toSpliced(1, 1), [30, 20])
    realms.tenant.change(ann, { enabled: false })
    t.equal(await ask(tokens.tenant), INACTIVE, 'it catches up before it answers')
    await time.until(app.close())
    t.equal(await pollsIn(10), 0)
  },
)

t.test(
  'memory is bounded: the realm with the most names doubts more, and no other does',
  async (t) => {
    const marks = new Invalidations()
    for (const [at, key] of ['a', 'b', 'c'].entries()) marks.add([key], at)
    marks.evict(2)
    const last = (target, atMs) =>
      Math.max(marks.lastRealmWide(atMs), marks.lastNaming([target], atMs))
    t.same([marks.size, last('a', 0), last('b', 1), last('c', 2), last('z', 2)], [1, 2, 2, 3, 0])

    const { time, server, realm, rechecked, ann } = await start(
      t,
      ({ options: { audience, introspection } }, server) => ({
        tenants: {
          baseUrl: server.baseUrl,
          resolve: () => ({ audience, introspection, watch: true }),
        },
      }),
    )
    const busy = server.realm('busy')
    const rounds = Math.floor(MAX_INVALIDATIONS / 21_000)
    // A token that is used in between is known to be clear of the events so far, so each round has its own.
    const tokensOfRound = Array.from({ length: rounds + 1 }, () => ({
      quiet: realm.token(ann),
      busy: busy.token(ann),
    }))
    for (const tokens of tokensOfRound) await rechecked(tokens)
    realm.change(realm.user(), {})
    const logouts = async (round) => {
      const ids = (at) => ({
        userId: `u${round}-${at}`,
        sessionId: `s${round}-${at}`,
        details: { token_id: `t${round}-${at}` },
      })
      for (let at = 0; at < 7000; at++) {
        busy.userEvent('REVOKE_GRANT', { time: server.nowMs() - 8000 + (at % 100), ...ids(at) })
      }
      await time.pass(4)
      return rechecked(tokensOfRound[round])
    }
    for (let round = 0; round < rounds; round++) t.same(await logouts(round), [])
    t.same(await logouts(rounds), ['busy'])
  },
)

t.test('a watch that cannot work stops the boot', async (t) => {
  const { issuer, audience, introspection } = keycloakModel().realm().options
  const realm = { issuer, audience, introspection, watch: true }
  for (const [options, message] of [
    [{ issuer, audience, watch: true }, /options\.watch needs the introspection option/],
    [{ ...realm, watch: 'true' }, /options\.watch must be true, false or/],
    [{ ...realm, watch: { everySeconds: 0 } }, /options\.watch\.everySeconds must be more than 0/],
    [{ ...realm, watch: { every: 2 } }, /options\.watch has the unknown field "every"/],
    [{ ...realm, issuer: 'https://other.test/oidc' }, /options\.watch works only with Keycloak/],
    [
      { realms: [realm, { issuer: 'https://id.test/realms/test', internalUrl: issuer, audience }] },
      /sets watch for one issuer of a realm/,
    ],
  ]) {
    await t.rejects(guardedApp(t, options), message)
  }
})

t.test(
  'a failure to introspect refuses only a token that has organizations, and only for cacheSeconds',
  async (t) => {
    const { time, realm, ask, ann } = await start(t)
    const [member, other] = [
      realm.token(ann, { organization: ['acme'] }),
      realm.token(ann, { scope: 'organization' }),
    ]
    realm.change(ann, {})
    realm.overrides.introspect = [
      { error: 'invalid_request', error_description: 'Failed to introspect token.' },
      400,
    ]
    await time.pass(WINDOW)
    t.same(
      [await ask(member), await ask(member), await ask(other)],
      [INACTIVE, INACTIVE, UNAVAILABLE],
    )
    realm.overrides = {}
    await time.pass(30)
    t.same([await ask(member), await ask(other)], ['ok', 'ok'])
  },
)
