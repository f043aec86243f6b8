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
const { dpopHeaders, dpopKey } = await import('../../support/events.js')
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

t.test('a token costs two signature checks, however it comes and however often', async (t) => {
  const app = await guardedApp(t, realm.options, (app) =>
    app.addHook('preHandler', requireRole('A')).get('/', { preHandler: requireRole('A') }, handler),
  )
  const tokens = await times(10, () => realm.token(roles('A')))
  t.equal(
    await counted('signatureChecks', () => times(30, (index) => ask(app, '/', tokens[index % 10]))),
    20,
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
      ...tokens,
    ]),
    30,
    'unless the cache is off',
  )
})

t.test('a cached token is checked in the same tick, with no promise', async (t) => {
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
  await checksFor(app, [token, token])
  t.strictSame((await ask(app, '/', token)).json(), { turnPassed: false })
})

t.test('refused tokens cost at most one check, and never evict a good one', async (t) => {
  const app = await guardedApp(t, { ...realm.options, cacheSize: 3 })
  const good = await times(3, () => realm.token())
  await checksFor(app, [...good, ...good])
  // These have a cached token's signature, and therefore its hash.
  const lookalikes = await times(9, async (index) =>
    (await realm.token(roles('ADMIN'))).replace(/[^.]+$/, good[index % 3].split('.')[2]),
  )
  for (const token of lookalikes) t.equal(await outcome(app, '/', token), '401 signature_invalid')
  t.equal(await checksFor(app, lookalikes), 9)
  t.equal(await checksFor(app, await times(9, () => realm.token({ aud: 'other' }))), 9)
  t.equal(await checksFor(app, await times(9, (index) => `junk${index}`)), 0)
  t.equal(await checksFor(app, await times(9, () => realm.token({ exp: 1_000_000_000 }))), 9)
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
  await times(3, () => app.realmgate.verify(token))
  t.equal(
    await outcome(app, '/', undefined, { headers: { authorization: token } }),
    '401 token_missing',
  )
  const other = await realm.token()
  await checksFor(app, [other, other])
  await t.rejects(app.realmgate.verify(`Bearer ${other}`), { code: 'token_malformed' })
})

t.test('the cache is bounded by count and by bytes', async (t) => {
  const small = await times(6, () => realm.token())
  t.equal(
    await checksFor(await guardedApp(t, { ...realm.options, cacheSize: 5 }), [
      ...small,
      ...small,
      ...small,
    ]),
    18,
  )
  const large = await times(50, () => realm.token({ padding: 'x'.repeat(23_000) }))
  t.equal(
    await checksFor(await guardedApp(t, { ...realm.options, cacheSize: 100 }), [
      ...large,
      ...large,
      ...large,
    ]),
    150,
  )
})

t.test('tokens that are used once evict no cached token', async (t) => {
  const app = await guardedApp(t, { ...realm.options, cacheSize: 3 })
  const regular = await times(3, () => realm.token())
  await checksFor(app, [...regular, ...regular])
  await checksFor(app, await times(20, () => realm.token()))
  t.equal(await checksFor(app, regular), 0)
})

t.test(
  'a forged token with the hash of a token that was used once is still verified',
  async (t) => {
    const app = await guardedApp(t, realm.options)
    const genuine = await realm.token()
    const forged = (await realm.token(roles('ADMIN'))).replace(/[^.]+$/, genuine.split('.')[2])
    t.equal(await outcome(app, '/', genuine), 'ok')
    for (let uses = 0; uses < 3; uses++) {
      t.equal(await outcome(app, '/', forged), '401 signature_invalid')
    }
  },
)

t.test("Keycloak's result for a token is cached from the token's first use", async (t) => {
  const introspection = { clientId: 'api', clientSecret: 'secret' }
  const app = await guardedApp(t, { ...realm.options, introspection })
  realm.introspect = () => ({ active: true, sub: 'subject-1', aud: 'api' })
  const lightweight = await realm.token({ sub: undefined, aud: undefined })
  for (let uses = 0; uses < 3; uses++) t.equal(await outcome(app, '/', lightweight), 'ok')
  t.equal(realm.server.callsTo('/introspect'), 1)
})

t.test("a cached DPoP token's key is not imported again", async (t) => {
  const app = await guardedApp(t, { ...realm.options, resourceUrl: 'https://api.example' })
  const key = await dpopKey()
  const token = await realm.token({ typ: 'DPoP', cnf: key.cnf })
  const importsFor = (requests) =>
    counted('keyParses', async () => {
      for (let sent = 0; sent < requests; sent++) {
        const headers = await dpopHeaders(token, key.proof('https://api.example/', token))
        t.equal(await outcome(app, '/', undefined, { headers }), 'ok')
      }
    })
  t.ok((await importsFor(2)) > 0)
  t.equal(await importsFor(3), 0)
})

t.test('two realms that share a key still have their own options', async (t) => {
  const twin = realm.server.realm('twin', realm.key)
  const app = await guardedApp(t, {
    realms: [realm.options, { ...twin.options, audience: 'other' }],
  })
  const payload = JSON.stringify(realm.claims())
  const cases = [
    [twin.token(), '401 audience_wrong'],
    [realm.token({ iss: 'https://other.example' }), '401 issuer_untrusted'],
    // Of two claims with one name, the last counts (RFC 7519, section 4).
    [sign(payload.replace(/}$/, `,"iss":"${twin.url}"}`), realm.key), '401 audience_wrong'],
    [sign(payload.replace(/}$/, ',"exp":1}'), realm.key), '401 token_expired'],
    [(await realm.token()).replace(/\.(?=[^.]*$)/, '=.'), '401 token_malformed'],
  ]
  for (const [token, expected] of cases) {
    t.same(
      [await outcome(app, '/', realm.token()), await outcome(app, '/', token)],
      ['ok', expected],
    )
  }
})
