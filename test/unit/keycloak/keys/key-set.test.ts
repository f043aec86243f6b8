import { sign as signBytes } from 'node:crypto'
import t from 'tap'
import {
  ask,
  controlClock,
  guardedApp,
  lastRefusal,
  outcome,
  outcomeOnceCached,
  times,
  until,
} from '../../../support/app.js'
import {
  encode,
  FAULT_NAMES,
  makeKey,
  now,
  startIssuer,
  startRealm,
} from '../../../support/issuer.js'

const concurrent = { concurrent: true }

for (const fault of FAULT_NAMES) {
  t.test(`an issuer that is ${fault}: 503, few calls, and recovery with no restart`, async (t) => {
    const clock = controlClock(t)
    const realm = await startRealm(t)
    realm.server.fault = fault
    const app = await guardedApp(t, {
      ...realm.options,
      timeoutSeconds: 1,
      keys: { cooldownSeconds: 50 },
    })
    const token = await realm.token()
    for (let round = 0; round < 2; round++) {
      t.same(
        new Set(await times(20, () => outcome(app, '/', token))),
        new Set(['503 issuer_unavailable']),
      )
    }
    t.equal((await ask(app, '/', token)).headers['retry-after'], '50')
    t.match(
      lastRefusal(app).actual,
      `${realm.url}/.well-known/openid-configuration`,
      'the log names the URL',
    )
    if (fault === 'hung' || fault === 'trickling') {
      t.match(lastRefusal(app).actual, 'no response within 1 s', 'the timeout ended it')
    }
    t.same(realm.server.calls, ['/realms/test/.well-known/openid-configuration'])
    t.notOk(app.realmgate.isReady())

    realm.server.fault = undefined
    clock.advance(50)
    t.equal(await outcome(app, '/', token), 'ok')
    t.ok(app.realmgate.isReady())
  })
}

t.test(
  'a fetch that ignores its signal is timed out too, and does not hold up the boot',
  async (t) => {
    const realm = await startRealm(t)
    const app = await guardedApp(t, {
      ...realm.options,
      timeoutSeconds: 0.2,
      fetch: () => new Promise(() => {}),
    })
    t.equal(await outcome(app, '/', realm.token()), '503 issuer_unavailable')
  },
)

t.test('100 unknown key ids cost one fetch for each cooldown', async (t) => {
  const clock = controlClock(t)
  const realm = await startRealm(t)
  const app = await guardedApp(t, realm.options)
  await until(app.realmgate.isReady)
  const tokens = await times(100, (index) => realm.token({}, { kid: `unknown-${index}` }))
  for (const fetches of [1, 2, 3]) {
    t.same(
      new Set(await times(100, (index) => outcome(app, '/', tokens[index]))),
      new Set(['401 key_unknown']),
    )
    for (const token of tokens.slice(0, 10)) await outcome(app, '/', token)
    t.equal(realm.server.callsTo('/certs'), fetches)
    clock.advance(5)
  }
})

t.test(
  'a new key works after the cooldown, and a removed one stops, cached tokens too',
  async (t) => {
    const clock = controlClock(t)
    const realm = await startRealm(t)
    const app = await guardedApp(t, realm.options)
    const old = await realm.token()
    t.equal(await outcomeOnceCached(app, '/', old), 'ok')
    realm.key = makeKey()
    realm.jwks = [realm.key.jwk]
    clock.advance(5)
    t.same(await times(5, () => outcome(app, '/', realm.token(), concurrent)), Array(5).fill('ok'))
    t.equal(await outcome(app, '/', old), '401 key_unknown')
  },
)

t.test(
  'the timer alone notices a removed key, even the last one, or another key under its id',
  async (t) => {
    for (const [next, expected] of [
      [() => [makeKey().jwk], '401 key_unknown'],
      [() => [], '503 issuer_unavailable'],
      [(kid) => [{ ...makeKey().jwk, kid }], '401 signature_invalid'],
    ]) {
      const realm = await startRealm(t)
      const app = await guardedApp(t, { ...realm.options, keys: { refreshSeconds: 0.05 } })
      const token = await realm.token()
      t.equal(await outcomeOnceCached(app, '/', token), 'ok')
      realm.jwks = next(realm.key.kid)
      await until(async () => (await outcome(app, '/', token)) !== 'ok')
      t.equal(await outcome(app, '/', token), expected)
    }
  },
)

t.test('through an outage the last keys serve for maxStaleSeconds', async (t) => {
  const clock = controlClock(t)
  const realm = await startRealm(t)
  const app = await guardedApp(t, { ...realm.options, keys: { maxStaleSeconds: 100 } })
  const token = await realm.token({ exp: now() + 1000 })
  t.equal(await outcome(app, '/', token), 'ok')
  realm.server.fault = 'down'
  clock.advance(99)
  t.equal(
    await outcome(app, '/', realm.token({}, { kid: 'perhaps-new' })),
    '503 issuer_unavailable',
  )
  t.equal(await outcome(app, '/', token), 'ok')
  t.equal(await outcome(app, '/', realm.token()), 'ok')
  clock.advance(1)
  t.equal(await outcome(app, '/', token), '503 issuer_unavailable')
  t.notOk(app.realmgate.isReady())
})

t.test('keys that are weak, leaked or of the wrong type verify nothing', async (t) => {
  const realm = await startRealm(t)
  const [short, leaked, mislabelled] = [makeKey('RS256', 1024), makeKey(), makeKey()]
  realm.jwks.push(
    short.jwk,
    { ...leaked.jwk, ...leaked.privateKey.export({ format: 'jwk' }) },
    { ...mislabelled.jwk, alg: 'ES256' },
  )
  const app = await guardedApp(t, realm.options)
  for (const key of [short, leaked, mislabelled]) {
    const input = `${encode({ alg: 'RS256', kid: key.kid })}.${encode(realm.claims())}`
    t.equal(
      await outcome(
        app,
        '/',
        `${input}.${signBytes('sha256', Buffer.from(input), key.privateKey).toString('base64url')}`,
      ),
      '401 key_unknown',
    )
  }
  t.equal(await outcome(app, '/', realm.token()), 'ok')
})

t.test('a token never makes us contact an issuer that was not configured', async (t) => {
  const [realm, stranger] = [await startRealm(t), await startRealm(t)]
  const app = await guardedApp(t, { ...realm.options, keys: { cooldownSeconds: 0 } })
  t.equal(await outcome(app, '/', stranger.token()), '401 issuer_untrusted')
  t.equal(
    await outcome(
      app,
      '/',
      stranger.token({ iss: realm.url }, { jku: `${stranger.url}/protocol/openid-connect/certs` }),
    ),
    '401 key_unknown',
  )
  t.same(stranger.server.calls, [])
})

t.test('discovery that names another issuer, or no keys, is not used', async (t) => {
  const issuer = await startIssuer(t)
  const realm = issuer.realm('test')
  for (const [discovery, options, problem] of [
    [{ issuer: 'https://id.example/realms/test' }, {}, /advertises the issuer/],
    [
      {},
      { issuer: 'https://id.example/realms/other', internalUrl: realm.url },
      /advertises the issuer/,
    ],
    [{ jwks_uri: undefined }, {}, /no usable jwks_uri/],
    [{ jwks_uri: 'file:///keys' }, {}, /no usable jwks_uri/],
  ]) {
    realm.discovery = discovery
    const app = await guardedApp(t, { ...realm.options, ...options })
    t.equal(
      await outcome(app, '/', realm.token({ iss: options.issuer ?? realm.url })),
      '503 issuer_unavailable',
    )
    t.match(lastRefusal(app).actual, problem)
  }
  t.equal(issuer.callsTo('/certs'), 0)
})

t.test('the global fetch is as it was, also inside the fetch option', async (t) => {
  const realm = await startRealm(t)
  const original = globalThis.fetch
  const seen = []
  const app = await guardedApp(t, {
    ...realm.options,
    fetch: (url, init) => (seen.push(globalThis.fetch), fetch(url, init)),
  })
  t.equal(await outcome(app, '/', realm.token()), 'ok')
  t.same(
    [...seen, globalThis.fetch].map((each) => each === original),
    [true, true, true],
  )
})
