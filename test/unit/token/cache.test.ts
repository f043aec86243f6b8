// What the speed rests on, counted and never timed.
import crypto from 'node:crypto'
import { syncBuiltinESMExports } from 'node:module'
import t from 'tap'

// The library takes these from the module as it loads, so they are wrapped first.
const counts = { keyParses: 0, signatureChecks: 0 }
for (const [name, counter] of [
  ['createPublicKey', 'keyParses'],
  ['createVerify', 'signatureChecks'],
]) {
  const real = crypto[name]
  crypto[name] = (...args) => (counts[counter]++, real(...args))
}
syncBuiltinESMExports()
const { requireRole } = await import('../../../src/index.js')
const { ask, guardedApp, handler, outcome, times, until } = await import('../../support/app.js')
const { makeKey, roles, sign, startRealm } = await import('../../support/issuer.js')

const realm = await startRealm(t)

async function counted(counter, work) {
  const before = counts[counter]
  await work()
  return counts[counter] - before
}
const checksFor = (app, tokens) =>
  counted('signatureChecks', async () => {
    for (const token of tokens) await ask(app, '/', token)
  })

t.test(
  'a key is parsed when it is first listed and at its first use, and never again',
  async (t) => {
    const realm = await startRealm(t)
    let app
    const first = await counted('keyParses', async () => {
      app = await guardedApp(t, { ...realm.options, keys: { refreshSeconds: 0.02 } })
      await until(app.realmgate.isReady)
    })
    t.ok(first > 0, 'the count sees the parse')
    t.ok(
      (await counted('keyParses', () => ask(app, '/', realm.token()))) > 0,
      'only now does it get its verifier',
    )
    const refreshes = async () => {
      const wanted = realm.server.callsTo('/certs') + 3
      await until(() => realm.server.callsTo('/certs') >= wanted)
    }
    t.equal(
      await counted(
        'keyParses',
        async () => (await checksFor(app, await times(20, () => realm.token())), refreshes()),
      ),
      0,
    )
    realm.jwks.push(makeKey().jwk)
    t.equal(await counted('keyParses', refreshes), first, 'only the new key')
  },
)

t.test('a token costs one signature check, however it comes and however often', async (t) => {
  const app = await guardedApp(t, realm.options, (app) =>
    app.addHook('preHandler', requireRole('A')).get('/', { preHandler: requireRole('A') }, handler),
  )
  const tokens = await times(10, () => realm.token(roles('A')))
  t.equal(
    await counted('signatureChecks', () => times(30, (index) => ask(app, '/', tokens[index % 10]))),
    10,
    'all at once, before the keys have come',
  )
  t.equal(await checksFor(app, [...tokens, ...tokens]), 0)
  t.equal(
    await counted('signatureChecks', () =>
      times(10, (index) => app.realmgate.verify(tokens[index])),
    ),
    0,
  )
  t.equal(
    await checksFor(await guardedApp(t, { ...realm.options, cacheSize: 0 }), [
      ...tokens,
      ...tokens,
    ]),
    20,
    'unless the cache is off',
  )
})

t.test('a known token is judged in the same turn, with no promise', async (t) => {
  let turnPassed
  const app = await guardedApp(t, realm.options, (app) => {
    app.addHook('onRequest', (_request, _reply, done) => {
      turnPassed = false
      queueMicrotask(() => (turnPassed = true))
      done()
    })
    app.get('/', { preHandler: requireRole('A') }, (_, reply) => reply.send({ turnPassed }))
  })
  const token = await realm.token(roles('A'))
  await ask(app, '/', token)
  t.strictSame((await ask(app, '/', token)).json(), { turnPassed: false })
})

t.test('refused tokens cost at most one check, and never push out a good one', async (t) => {
  const app = await guardedApp(t, { ...realm.options, cacheSize: 3 })
  const good = await times(3, () => realm.token())
  await checksFor(app, good)
  // These end as a remembered token does, so they find its place in the cache.
  const lookalikes = await times(9, async (index) =>
    (await realm.token(roles('ADMIN'))).replace(/[^.]+$/, good[index % 3].split('.')[2]),
  )
  for (const token of lookalikes) t.equal(await outcome(app, '/', token), '401 signature_invalid')
  t.equal(await checksFor(app, lookalikes), 9)
  t.equal(await checksFor(app, await times(9, () => realm.token({ aud: 'other' }))), 9)
  t.equal(await checksFor(app, await times(9, (index) => `junk${index}`)), 0)
  t.equal(await checksFor(app, await times(9, () => realm.token({ exp: 1_000_000_000 }))), 0)
  t.equal(await checksFor(app, good), 0)
})

t.test('from its second use on, a token is not parsed again', async (t) => {
  const app = await guardedApp(t, realm.options)
  const token = await realm.token()
  t.strictSame(
    (await app.realmgate.verify(token)).claims,
    (await app.realmgate.verify(token)).claims,
  )
  t.equal(await app.realmgate.verify(token), await app.realmgate.verify(token))
})

t.test('a header is not taken for a token, nor a token for a header', async (t) => {
  const app = await guardedApp(t, realm.options)
  const token = await realm.token()
  await app.realmgate.verify(token)
  t.equal(
    await outcome(app, '/', undefined, { headers: { authorization: token } }),
    '401 token_missing',
  )
  const other = await realm.token()
  await ask(app, '/', other)
  await t.rejects(app.realmgate.verify(`Bearer ${other}`), { code: 'token_malformed' })
})

t.test('the cache is bounded by count and by bytes', async (t) => {
  const small = await times(6, () => realm.token())
  t.equal(
    await checksFor(await guardedApp(t, { ...realm.options, cacheSize: 5 }), [...small, ...small]),
    12,
  )
  const large = await times(50, () => realm.token({ padding: 'x'.repeat(23_000) }))
  t.equal(
    await checksFor(await guardedApp(t, { ...realm.options, cacheSize: 100 }), [
      ...large,
      ...large,
    ]),
    100,
  )
})

t.test(
  'a key that is remembered by its header takes no token that the full reading would refuse',
  async (t) => {
    const twin = realm.server.realm('twin', realm.key)
    const app = await guardedApp(t, {
      realms: [realm.options, { ...twin.options, audience: 'other' }],
    })
    const payload = JSON.stringify(realm.claims())
    const cases = [
      [twin.token(), '401 audience_wrong'],
      [realm.token({ iss: 'https://other.example' }), '401 issuer_untrusted'],
      [sign(payload.replace(/}$/, `,"iss":"${twin.url}"}`), realm.key), '401 token_malformed'],
      [sign(payload.replace(/}$/, ',"exp":1}'), realm.key), '401 token_expired'],
      [(await realm.token()).replace(/\.(?=[^.]*$)/, '=.'), '401 token_malformed'],
    ]
    for (const [token, expected] of cases)
      t.same(
        [await outcome(app, '/', realm.token()), await outcome(app, '/', token)],
        ['ok', expected],
      )
  },
)
