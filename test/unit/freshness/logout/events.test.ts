import t from 'tap'
import { requireRole } from '../../../../src/index.js'
import { RevocationTable } from '../../../../src/freshness/logout/revocation-table.js'
import {
  ask,
  controlClock,
  guardedApp,
  handler,
  outcome,
  times,
  until,
} from '../../../support/app.js'
import { EVENTS, logoutToken, postLogout, postPush, push } from '../../../support/events.js'
import { makeKey, now, roles, startRealm } from '../../../support/issuer.js'

const REVOKED = '401 token_revoked'
const realm = await startRealm(t)
const options = { ...realm.options, logoutClients: ['web', 'mobile'] }

async function outcomes(app, tokens) {
  const found = []
  for (const token of tokens) found.push(await outcome(app, '/', token))
  return found
}

t.test('a logout ends the tokens of its session up to then, cached or not', async (t) => {
  const clock = controlClock(t)
  const app = await guardedApp(t, { ...options, rules: [{ path: '/**', access: 'authenticated' }] })
  const [seen, unseen, other] = [
    await realm.token({ sid: 'a' }),
    await realm.token({ sid: 'a', azp: 'mobile' }),
    await realm.token({ sid: 'b' }),
  ]
  t.same(await outcomes(app, [seen, seen, other]), ['ok', 'ok', 'ok'])
  t.equal(await postLogout(app, logoutToken(realm, { sid: 'a' })), 200)
  t.same(await outcomes(app, [seen, unseen, other, realm.token({ sid: 'new' })]), [
    REVOKED,
    REVOKED,
    'ok',
    'ok',
  ])
  await t.rejects(app.realmgate.verify(seen), { code: 'token_revoked' })
  clock.advance(1)
  t.equal(
    await outcome(app, '/', realm.token({ sid: 'a' })),
    'ok',
    'refreshed later from an offline token',
  )
})

t.test("a logout without a session ends all of the user's tokens", async (t) => {
  controlClock(t)
  const app = await guardedApp(t, options)
  t.equal(await postLogout(app, logoutToken(realm, { sub: 'ann' })), 200)
  t.same(
    await outcomes(app, [
      realm.token({ sub: 'ann', sid: 'x' }),
      realm.token({ sub: 'bob', sid: 'ann' }),
    ]),
    [REVOKED, 'ok'],
  )
})

t.test(
  'a push to our audience covers the realm, one to a login client that client, and none moves back',
  async (t) => {
    const clock = controlClock(t)
    const app = await guardedApp(t, options)
    const tokens = [await realm.token({ azp: 'web' }), await realm.token({ azp: 'job' })]
    clock.advance(1)
    t.equal(await postPush(app, push(realm, { resource: 'web' })), 200)
    t.same(await outcomes(app, tokens), [REVOKED, 'ok'])
    t.equal(await postPush(app, push(realm, { action: 'LOGOUT' }), 'k_logout'), 200)
    t.same(
      await outcomes(app, [...tokens, realm.token()]),
      [REVOKED, REVOKED, 'ok'],
      'a login in the same second is good',
    )
    for (const notBefore of [0, now() - 10]) {
      t.equal(await postPush(app, push(realm, { notBefore })), 200)
    }
    t.same(await outcomes(app, tokens), [REVOKED, REVOKED])

    await postPush(app, push(realm, { notBefore: now() * 1000 }))
    clock.advance(30)
    t.equal(
      await outcome(app, '/', realm.token()),
      'ok',
      'a cut-off in the far future does not lock the realm for good',
    )
  },
)

t.test('what is not a valid event changes nothing', async (t) => {
  const clock = controlClock(t)
  const foreign = realm.server.realm('foreign')
  const app = await guardedApp(t, { realms: [options, foreign.options] })
  const token = await realm.token({ sid: 's' })
  clock.advance(36)
  const forger = { ...makeKey(), kid: realm.key.kid }
  const logouts = {
    forged: logoutToken(realm, { sid: 's' }, {}, forger),
    'of a realm without logoutClients': logoutToken(foreign, { sid: 's' }),
    "signed by another realm's key": logoutToken(foreign, { sid: 's', iss: realm.url }),
    'for another client': logoutToken(realm, { sid: 's', aud: 'other' }),
    'an ID token with the event': realm.token({ sid: 's', aud: 'web', typ: 'ID', events: EVENTS }),
    'an access token with the event': realm.token({ sid: 's', aud: 'web', events: EVENTS }),
    untyped: logoutToken(realm, { sid: 's', typ: undefined }, { typ: 'JWT' }),
    'with a nonce': logoutToken(realm, { sid: 's', nonce: 'n' }),
    'without the event': logoutToken(realm, { sid: 's', events: {} }),
    'without sid or sub': logoutToken(realm, { sub: undefined }),
    'with a huge sid': logoutToken(realm, { sid: 'x'.repeat(256) }),
    'with an exp that is no time': logoutToken(realm, { sid: 's', exp: 'soon' }),
    'without jti': logoutToken(realm, { sid: 's', jti: undefined }),
    'a push': push(realm),
    junk: '%zz',
  }
  for (const [name, text] of Object.entries(logouts)) {
    t.equal(await postLogout(app, text), 400, `logout token ${name}`)
  }
  const pushes = {
    forged: push(realm, {}, forger),
    foreign: push(realm, {}, foreign.key),
    'for another client': push(realm, { resource: 'other' }),
    'for the other route': push(realm, { action: 'LOGOUT' }),
    'without a time': push(realm, { notBefore: '1' }),
    "an access token with a push's claims": realm.token({
      expiration: now() + 30,
      resource: 'api',
      action: 'PUSH_NOT_BEFORE',
      notBefore: now(),
    }),
    empty: '',
  }
  for (const [name, text] of Object.entries(pushes)) {
    t.equal(await postPush(app, text), 400, `push ${name}`)
  }
  t.equal(
    (await ask(app, 'POST /auth/backchannel-logout', undefined, { payload: { logout_token: 1 } }))
      .statusCode,
    400,
  )
  t.equal(await outcome(app, '/', token), 'ok')
  t.notMatch(JSON.stringify(app.logs), 'eyJ')
})

t.test('an entry belongs to the realm whose key verified it, under all its names', async (t) => {
  const clock = controlClock(t)
  const alias = 'https://id.example/realms/test'
  const tenant = realm.server.realm('tenant')
  const app = await guardedApp(t, {
    realms: [options, { ...options, issuer: alias, internalUrl: realm.url }],
    tenants: {
      baseUrl: realm.server.baseUrl,
      resolve: () => ({ audience: 'api', logoutClients: ['web'] }),
    },
  })
  const tokens = (sid) =>
    Promise.all([realm.token({ sid }), realm.token({ sid, iss: alias }), tenant.token({ sid })])
  const [first, second] = [await tokens('1'), await tokens('2')]
  await postLogout(app, logoutToken(realm, { sid: '1' }))
  t.same(await outcomes(app, first), [REVOKED, REVOKED, 'ok'])
  clock.advance(1)
  t.equal(await postPush(app, push(tenant)), 200)
  t.same(await outcomes(app, second), ['ok', 'ok', REVOKED])
  await t.rejects(
    guardedApp(t, {
      realms: [options, { ...realm.options, issuer: alias, internalUrl: realm.url }],
    }),
    /logoutClients for one issuer of a realm, but not for https:\/\/id.example/,
  )
})

t.test('an event that comes before its key does is not lost', async (t) => {
  const realm = await startRealm(t)
  const clock = controlClock(t)
  const app = await guardedApp(t, {
    ...realm.options,
    logoutClients: ['web'],
    keys: { cooldownSeconds: 0.5 },
  })
  const [one, two] = [await realm.token({ sid: '1' }), await realm.token({ sid: '2' })]
  t.equal(await outcome(app, '/', one), 'ok')
  for (const [token, sid, fault, status] of [
    [one, '1', undefined, 400],
    [two, '2', 'down', 503],
  ]) {
    const next = makeKey('ES256')
    realm.jwks.push(next.jwk)
    realm.server.fault = fault
    if (fault) clock.advance(1)
    t.equal(await postLogout(app, logoutToken(realm, { sid }, {}, next)), status)
    realm.server.fault = undefined
    clock.advance(1)
    await until(async () => (await outcome(app, '/', token)) !== 'ok')
    t.equal(await outcome(app, '/', token), REVOKED)
  }
})

t.test('junk that fills the queue of such events does not make us drop a real one', async (t) => {
  const realm = await startRealm(t)
  const clock = controlClock(t)
  const app = await guardedApp(t, {
    ...realm.options,
    logoutClients: ['web'],
    keys: { cooldownSeconds: 2 },
  })
  const token = await realm.token({ sid: 's' })
  t.equal(await outcome(app, '/', token), 'ok')
  const junk = await logoutToken(realm, { sid: 'x' }, { kid: 'unknown' })
  await times(1000, () => postLogout(app, junk))
  const next = makeKey('ES256')
  realm.jwks.push(next.jwk)
  const answered = postLogout(app, logoutToken(realm, { sid: 's' }, {}, next))
  setTimeout(() => clock.advance(2), 200)
  await answered
  await until(async () => (await outcome(app, '/', token)) !== 'ok')
  t.equal(await outcome(app, '/', token), REVOKED)
})

t.test(
  "a tenant's push counts on a replica that has not met the tenant, and right after a key rotation",
  async (t) => {
    const clock = controlClock(t)
    const tenant = realm.server.realm('acme')
    const app = await guardedApp(t, {
      tenants: {
        baseUrl: realm.server.baseUrl,
        resolve: () => ({ audience: 'api', logoutClients: ['web'] }),
      },
    })
    for (const path of ['tenants/acme/k_push_not_before', 'k_push_not_before']) {
      const token = await tenant.token()
      clock.advance(5)
      tenant.key = makeKey('ES256')
      tenant.jwks.push(tenant.key.jwk)
      t.same(
        [await postPush(app, push(tenant), path), await outcome(app, '/', token)],
        [200, REVOKED],
        path,
      )
    }
  },
)

t.test("a push does not wait for another realm's keys", async (t) => {
  const clock = controlClock(t)
  const hung = await startRealm(t)
  hung.server.fault = 'hung'
  const app = await guardedApp(t, {
    realms: [options, { ...hung.options, logoutClients: ['web'] }],
    timeoutSeconds: 10_000,
  })
  const token = await realm.token()
  t.equal(await outcome(app, '/', token), 'ok')
  clock.advance(1)
  t.same([await postPush(app, push(realm)), await outcome(app, '/', token)], [200, REVOKED])
})

t.test('a guard on the whole scope does not keep events or the metadata out', async (t) => {
  const app = await guardedApp(t, { ...options, resourceUrl: 'https://api.example' }, (app) =>
    app.addHook('preHandler', requireRole('USER')).get('/', handler),
  )
  const token = await realm.token({ sid: 's', ...roles('USER') })
  t.same(
    [
      await postLogout(app, logoutToken(realm, { sid: 's' })),
      await outcome(app, '/', token),
      await outcome(app, '/.well-known/oauth-protected-resource'),
    ],
    [200, REVOKED, 'ok'],
  )
})

t.test('a token does not outlive the memory of its logout', async (t) => {
  const clock = controlClock(t)
  const app = await guardedApp(t, { ...options, revocation: { maxTokenSeconds: 100 } })
  const [ended, kept] = [
    await realm.token({ sid: 'ended', exp: now() + 900 }),
    await realm.token({ exp: now() + 900 }),
  ]
  t.equal((await app.realmgate.verify(kept)).expiresAt, now() + 100)
  await postLogout(app, logoutToken(realm, { sid: 'ended' }))
  for (const [seconds, expected] of [
    [104, [REVOKED, 'ok']],
    [1, ['401 token_expired', '401 token_expired']],
  ]) {
    clock.advance(seconds)
    await postLogout(app, logoutToken(realm, { sid: 'prunes the others' }))
    t.same(await outcomes(app, [ended, kept]), expected)
  }
  t.equal(await outcome(app, '/', realm.token({ iat: undefined })), '401 claim_missing')
})

t.test(
  "without logoutClients there are no such routes; with them the host's parsers are left alone",
  async (t) => {
    t.same(
      (await guardedApp(t, realm.options)).realmgate.routes().map(({ path }) => path),
      ['/', '/'],
    )
    const app = await guardedApp(t, { ...options, defaultAccess: 'public' }, (app) =>
      app.post('/', handler),
    )
    t.match(app.realmgate.routes()[0], {
      path: '/auth/backchannel-logout',
      access: 'public',
      sources: [{ from: 'plugin' }],
    })
    t.match(
      await outcome(app, 'POST /', undefined, {
        payload: 'a=b',
        headers: { 'content-type': 'application/x-www-form-urlencoded' },
      }),
      /^415/,
    )
  },
)

t.test(
  "a full table drops an entry only by raising its realm's cut-off, and the noisy realm pays",
  async (t) => {
    controlClock(t)
    const table = new RevocationTable(3600, 10)
    const start = now() - 100
    table.add({ issuer: 'quiet', kind: 'session', id: 'q', before: start })
    for (let index = 0; index < 50; index++) {
      table.add({
        issuer: 'noisy',
        kind: index % 3 ? 'session' : 'subject',
        id: `n${index}`,
        before: start + index,
      })
    }
    t.equal([...table.entries()].filter(({ kind }) => kind !== 'realm').length, 10)
    const covered = (issuer, iat, id) =>
      table.findRevokingKind(issuer, iat, { realm: '', session: id, subject: id }) !== undefined
    t.ok(
      Array.from({ length: 50 }, (_, index) =>
        covered('noisy', start + index - 1, `n${index}`),
      ).every(Boolean),
      'nothing came back',
    )
    t.same(
      [
        covered('noisy', start + 49, 'x'),
        covered('quiet', start - 1, 'q'),
        covered('quiet', start - 1, 'x'),
      ],
      [false, true, false],
    )
  },
)

t.test(
  'a full table makes room for many entries at once, from the realms that have most',
  async (t) => {
    controlClock(t)
    const table = new RevocationTable(3600, 1000)
    const start = now() - 2000
    const entry = (issuer, index) => ({
      issuer,
      kind: 'session',
      id: `s${index}`,
      before: start + index,
    })
    const count = (issuer) =>
      [...table.entries()].filter((each) => each.issuer === issuer && each.kind === 'session')
        .length
    for (const [issuer, size] of [
      ['small', 100],
      ['large', 448],
      ['largest', 453],
    ]) {
      for (let index = 0; index < size; index++) table.add(entry(issuer, index))
    }
    t.same(['small', 'large', 'largest'].map(count), [100, 445, 445])
    for (const issuer of ['large', 'largest']) {
      t.equal(table.findRevokingKind(issuer, start + 1, { realm: '', session: 's2' }), 'realm')
    }
  },
)
