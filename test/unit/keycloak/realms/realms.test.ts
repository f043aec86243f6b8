import t from 'tap'
import { requireRole } from '../../../../src/index.js'
import {
  controlClock,
  guardedApp,
  handler,
  lastRefusal,
  outcome,
  outcomeOnceCached,
  times,
  until,
} from '../../../support/app.js'
import { makeKey, roles, startIssuer } from '../../../support/issuer.js'

const concurrent = { concurrent: true }

t.test('several realms keep their keys, audiences and roles apart', async (t) => {
  const issuer = await startIssuer(t)
  const one = issuer.realm('one')
  const twin = makeKey()
  const two = issuer.realm('two', {
    ...twin,
    kid: one.key.kid,
    jwk: { ...twin.jwk, kid: one.key.kid },
  })
  const app = await guardedApp(
    t,
    { realms: [one.options, { issuer: two.url, audience: 'api-2' }] },
    async (app) => {
      app.get('/', handler)
      app.get(
        '/root',
        { config: { access: { issuer: `${one.url}/`, role: 'SUPER_ADMIN' } } },
        handler,
      )
      app.get('/any', { config: { access: { issuer: 'any', role: 'SUPER_ADMIN' } } }, handler)
      app.get('/unseen', (request, reply) => requireRole('SUPER_ADMIN')(request, reply))
      await app.register(async (scope) => {
        scope.addHook('preHandler', requireRole('SUPER_ADMIN'))
        scope.get('/unseen-with-issuer', { config: { access: { issuer: one.url } } }, handler)
      })
    },
  )
  const [rootOfOne, rootOfTwo] = [
    await one.token(roles('SUPER_ADMIN')),
    await two.token({ ...roles('SUPER_ADMIN'), aud: 'api-2' }),
  ]
  const both = async (path) => [
    await outcome(app, path, rootOfOne),
    await outcome(app, path, rootOfTwo),
  ]
  t.same(await both('/'), ['ok', 'ok'])
  t.same(await both('/root'), ['ok', '403 access_denied'])
  t.same(await both('/any'), ['ok', 'ok'])
  t.same(await both('/unseen-with-issuer'), ['ok', '403 access_denied'])
  t.same(
    await both('/unseen'),
    ['403 access_denied', '403 access_denied'],
    'a guard that the boot could not see',
  )
  t.match(lastRefusal(app).hint, 'names no issuer')
  t.equal(
    await outcome(app, '/', two.token({ iss: one.url })),
    '401 signature_invalid',
    "one realm's key under the other's name",
  )
  t.equal(
    await outcome(app, '/', one.token({ iss: two.url, aud: 'api-2' })),
    '401 signature_invalid',
  )
  t.equal(await outcome(app, '/', two.token()), '401 audience_wrong')
})

async function tenantApp(t, resolve, more = {}) {
  const issuer = await startIssuer(t)
  const asked = []
  const tenants = {
    baseUrl: 'https://id.example',
    internalBaseUrl: issuer.baseUrl,
    resolve: async (name) => (asked.push(name), resolve(name)),
  }
  const key = makeKey('ES256')
  const tenant = (name, own = key) => {
    const realm = issuer.realm(name, own)
    realm.advertised = `https://id.example/realms/${name}`
    return (claims) => realm.token({ iss: realm.advertised, ...claims })
  }
  return { app: await guardedApp(t, { tenants, ...more }), issuer, asked, tenant }
}

t.test('a tenant is met through its first token, and has its own keys', async (t) => {
  const { app, issuer, asked, tenant } = await tenantApp(t, () => ({ audience: 'api' }))
  const [acme, globex] = [tenant('acme'), tenant('globex', makeKey())]
  t.ok(app.realmgate.isReady())
  t.same(await times(10, () => outcome(app, '/', acme(), concurrent)), Array(10).fill('ok'))
  t.same([asked, issuer.calls.length], [['acme'], 2])
  t.equal(await outcome(app, '/', globex()), 'ok')
  t.equal(
    await outcome(app, '/', globex({ iss: 'https://id.example/realms/acme' })),
    '401 key_unknown',
  )
})

t.test(
  'an iss that is not just a name under the base reaches neither resolve nor the network',
  async (t) => {
    const { app, issuer, asked, tenant } = await tenantApp(t, () => ({ audience: 'api' }))
    const acme = tenant('acme')
    const paths = [
      '',
      '..',
      '.',
      'acme/',
      'acme/../master',
      'acme?x',
      'acme#x',
      '%61cme',
      'a\\b',
      'acme;x',
      'acme\n',
      'x'.repeat(300),
    ]
    for (const iss of [
      ...paths.map((path) => `https://id.example/realms/${path}`),
      'https://id.example.evil.example/realms/acme',
    ]) {
      t.equal(await outcome(app, '/', acme({ iss })), '401 issuer_untrusted')
    }
    t.same([asked, issuer.calls], [[], []])
  },
)

t.test('misses are cached for the cooldown, and so is a resolve that fails', async (t) => {
  const clock = controlClock(t)
  const answers = {
    broken: () => Promise.reject(new Error('database away')),
    bad: () => ({ audience: '' }),
    sly: () => ({ audience: 'api', internalUrl: 'http://elsewhere.example' }),
  }
  const { app, issuer, asked, tenant } = await tenantApp(t, (name) => answers[name]?.())
  for (const [name, expected] of [
    ['nobody', '401 issuer_untrusted'],
    ...Object.keys(answers).map((name) => [name, '503 issuer_unavailable']),
  ]) {
    const token = tenant(name)
    for (let round = 0; round < 3; round++) {
      t.equal(await outcome(app, '/', token()), expected, name)
    }
  }
  t.same([asked, issuer.calls], [['nobody', 'broken', 'bad', 'sly'], []])
  answers.nobody = () => ({ audience: 'api' })
  clock.advance(5)
  t.equal(await outcome(app, '/', tenant('nobody')()), 'ok')
})

t.test('invented issuers cost few fetches, and never push out a known tenant', async (t) => {
  const clock = controlClock(t)
  const { app, issuer, asked, tenant } = await tenantApp(t, () => ({ audience: 'api' }))
  const acme = tenant('acme')
  t.equal(await outcome(app, '/', acme()), 'ok')
  for (let round = 1; round <= 15; round++) {
    const outcomes = await times(60, (index) =>
      outcome(app, '/', acme({ iss: `https://id.example/realms/made-up-${round}-${index}` })),
    )
    t.same(
      [new Set(outcomes), issuer.calls.length - 2],
      [new Set(['503 issuer_unavailable']), round * 20],
    )
    clock.advance(5)
  }
  t.equal(await outcome(app, '/', acme()), 'ok')
  t.same([asked.filter((name) => name === 'acme'), issuer.callsTo('/certs')], [['acme'], 1])
})

t.test('forged tokens for idle tenants use up the cap once, not in every cooldown', async (t) => {
  const clock = controlClock(t)
  const { app, tenant } = await tenantApp(t, () => ({ audience: 'api' }))
  const forged = await times(20, async (index) =>
    (await tenant(`idle-${index}`)()).replace(/[^.]+$/, 'AAAA'),
  )
  for (const seconds of [0, 5]) {
    clock.advance(seconds)
    t.same(
      new Set(await times(20, (index) => outcome(app, '/', forged[index]))),
      new Set(['401 signature_invalid']),
    )
  }
  t.equal(await outcome(app, '/', tenant('newcomer')()), 'ok')
})

t.test('the cap does not hold up real tenants who all come at once', async (t) => {
  const { app, tenant } = await tenantApp(t, () => ({ audience: 'api' }), { timeoutSeconds: 30 })
  t.same(
    new Set(await times(70, (index) => outcome(app, '/', tenant(`real-${index}`)(), concurrent))),
    new Set(['ok']),
  )
})

t.test('a tenant who has left stops being trusted, cached tokens too', async (t) => {
  let options = { audience: 'api' }
  const { app, tenant } = await tenantApp(t, () => options, { keys: { refreshSeconds: 0.05 } })
  const token = await tenant('acme')()
  t.equal(await outcomeOnceCached(app, '/', token), 'ok')
  options = undefined
  await until(async () => (await outcome(app, '/', token)) !== 'ok')
  t.equal(await outcome(app, '/', token), '401 issuer_untrusted')
})
