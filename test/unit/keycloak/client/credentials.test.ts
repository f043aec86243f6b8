// How the API's client authenticates, on a model of Keycloak. test/integration/keycloak has the real one.
import { generateKeyPairSync } from 'node:crypto'
import { decodeJwt, decodeProtectedHeader } from 'jose'
import t from 'tap'
import { guardedApp, handler, lastRefusal, outcome, times } from '../../../support/app.js'
import { keycloakModel } from '../../../support/keycloak-model.js'
import { asTenants, startWatching, UNAVAILABLE } from '../../../support/model-app.js'

const REJECTED = [{ error: 'invalid_client', error_description: 'No' }, 401]
const ecKey = () => generateKeyPairSync('ec', { namedCurve: 'P-256' })

/** `sent` lists how each introspection authenticated. `accepts` can reject one. */
async function start(t, credential, more = {}) {
  const model = { sent: [], accepts: () => true }
  const started = await startWatching(t, (realm, server) => ({
    watch: undefined,
    introspection: { clientId: 'api', ...credential },
    ...more,
    async fetch(url, init) {
      if (!url.endsWith('/introspect')) return server.fetch(url, init)
      const form = new URLSearchParams(init.body)
      const basic = init.headers.authorization && atob(init.headers.authorization.slice(6))
      const how = basic
        ? `basic ${decodeURIComponent(basic.split(':')[1])}`
        : (form.get('client_assertion') ?? `form ${form.get('client_secret')}`)
      model.sent.push(how)
      const verdict = model.accepts(how)
      const response = await server.fetch(url, {
        ...init,
        body: `token=${form.get('token')}`,
        headers: {},
      })
      if (verdict === true) return response
      const [body, status] = verdict || REJECTED
      return Response.json(body, { status })
    },
  }))
  const { realm, ann, ask } = started
  const strict = () => ask(realm.token(ann), '/strict')
  /** Returns the outcome of one request, and what was sent for it. */
  const attempt = async () => ((model.sent.length = 0), [await strict(), ...model.sent])
  return { ...started, model, strict, attempt }
}

t.test('a client has exactly one credential, and a key is checked at boot', async (t) => {
  const { options } = keycloakModel().realm()
  const { privateKey, publicKey } = ecKey()
  const jwk = privateKey.export({ format: 'jwk' })
  const encrypted = privateKey.export({
    type: 'pkcs8',
    format: 'pem',
    cipher: 'aes-128-cbc',
    passphrase: 'x',
  })
  for (const [credential, message] of [
    [{}, 'introspection needs a clientSecret, a privateKey or a clientAssertion'],
    [{ clientSecret: 's', privateKey }, 'has clientSecret and privateKey, but can have only one'],
    [{ clientSecret: [] }, 'clientSecret must not be empty'],
    [{ clientSecret: ['s', ' '] }, 'clientSecret[1] must not be empty'],
    [{ clientAssertion: 'eyJ' }, 'clientAssertion must be a function'],
    ...[publicKey, 'nonsense', 7, { ...jwk, d: undefined }].map((key) => [
      { privateKey: key },
      'privateKey must be a private key: PEM, a JWK or a KeyObject',
    ]),
    [{ privateKey: encrypted }, 'privateKey is PEM with a passphrase'],
    [{ privateKey: { ...jwk, alg: 'RS256' } }, 'has an alg that does not fit the key. Use ES256'],
    [{ privateKey: generateKeyPairSync('rsa', { modulusLength: 1024 }).privateKey }, '2048 bits'],
  ]) {
    const introspection = { clientId: 'api', ...credential }
    const error = await guardedApp(t, { ...options, introspection }).catch((error) => error)
    t.match(error.message, message)
  }
})

t.test('secrets are tried in order, and what worked is remembered', async (t) => {
  const { model, attempt } = await start(t, { clientSecret: ['old', 'new: +%'] })
  t.same(await attempt(), ['ok', 'basic old'])
  model.accepts = (how) => how === 'basic new: +%'
  t.same(await attempt(), ['ok', 'basic old', 'basic new: +%'])
  t.same(await attempt(), ['ok', 'basic new: +%'])
  model.accepts = (how) => how === 'form new: +%'
  t.same(await attempt(), ['ok', 'basic new: +%', 'basic old', 'form old', 'form new: +%'])
  t.same(await attempt(), ['ok', 'form new: +%'])
})

t.test('only a 401 leads to another secret', async (t) => {
  const { model, attempt, time } = await start(t, { clientSecret: ['old', 'new'] })
  for (const response of [
    [{}, 403],
    [{}, 500],
    [{ error: 'invalid_client' }, 400],
  ]) {
    model.accepts = () => response
    t.same(await attempt(), [UNAVAILABLE, 'basic old'])
    await time.pass(10)
  }
})

t.test(
  'concurrent calls share one search, which is not repeated within the cooldown',
  async (t) => {
    const { model, strict, attempt, time, server, app } = await start(t, {
      clientSecret: ['a', 'b', 'c'],
    })
    server.delay = () => 50
    model.accepts = () => false
    t.same(new Set(await times(10, strict)), new Set([UNAVAILABLE]))
    t.equal(model.sent.length, 10 + 5)
    t.same(await attempt(), [UNAVAILABLE, 'basic a'])
    t.match(app.realmgate.status().problems, [
      { code: 'credentials_rejected', message: /clientSecret/ },
    ])

    await time.pass(5)
    model.sent.length = 0
    model.accepts = (how) => how === 'basic c'
    t.same(new Set(await times(10, strict)), new Set(['ok']))
    t.equal(model.sent.filter((how) => how === 'basic b').length, 1)
    t.same(app.realmgate.status().problems, [])
  },
)

t.test('a late success of the old secret does not undo a switch', async (t) => {
  const { model, strict, attempt, server, time } = await start(t, { clientSecret: ['old', 'new'] })
  await strict()
  server.delay = () => 1000
  const slow = strict()
  await time.pass(0.1)
  server.delay = () => 0
  model.accepts = (how) => how === 'basic new'
  t.same([await strict(), await slow], ['ok', 'ok'])
  await time.pass(1)
  t.same(await attempt(), ['ok', 'basic new'])
})

t.test(
  'a search that a timeout interrupts goes on with the retry, and with the next call',
  async (t) => {
    const { model, attempt, server, time } = await start(t, { clientSecret: [...'abcde'] })
    server.delay = () => 1400
    model.accepts = (how) => how === 'basic e'
    t.equal((await attempt())[0], UNAVAILABLE)
    await time.pass(1)
    t.same(await attempt(), ['ok', 'basic e'])
  },
)

t.test('a function is called again after a rejection, and after a minute', async (t) => {
  let [secret, calls] = ['first', 0]
  const clientSecret = async () => (calls++, secret)
  const { model, attempt, time } = await start(t, { clientSecret })
  t.equal(calls, 0, 'not before it is needed')
  await attempt()
  secret = 'second'
  t.same([await attempt(), calls], [['ok', 'basic first'], 1])
  model.accepts = (how) => how !== 'basic first'
  t.same([await attempt(), calls], [['ok', 'basic first', 'basic second'], 2])
  secret = 'third\r\nfourth\r\n'
  await time.pass(60)
  t.same([await attempt(), calls], [['ok', 'basic third'], 3])
})

t.test('a function that fails', async (t) => {
  for (const [name, fail] of Object.entries({
    throws: () => Promise.reject(new Error('vault is sealed')),
    hangs: () => new Promise(() => {}),
    'returns nothing': () => undefined,
  })) {
    await t.test(name, async (t) => {
      let load = fail
      const { attempt, time, app, logged } = await start(t, { clientSecret: () => load() })
      t.same(await attempt(), [UNAVAILABLE])
      t.match(lastRefusal(app).actual, /not called, because introspection.clientSecret failed/)
      t.match(app.realmgate.status().problems, [{ code: 'credentials_rejected' }])
      load = () => 'good'
      await time.pass(5)
      t.same(await attempt(), ['ok', 'basic good'])
      load = fail
      await time.pass(60)
      t.same(await attempt(), ['ok', 'basic good'], 'its last result stays in use')
      t.equal(logged('stays in use').length, 1)
      await time.pass(6)
      const startedAtMs = Date.now()
      t.same(await attempt(), ['ok', 'basic good'])
      t.ok(Date.now() - startedAtMs < 1000, 'and no call waits for it again')
    })
  }
})

t.test(
  'a key signs a new assertion for each call, for the issuer or else the internal URL',
  async (t) => {
    const jwk = {
      ...generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ format: 'jwk' }),
      kid: 'k1',
      alg: 'PS256',
    }
    const internalUrl = 'http://inside.test/realms/test'
    // Signing happens in another thread, which virtual time would not wait for.
    const realm = keycloakModel().realm()
    const sent = []
    realm.overrides.introspect = (form) => {
      const jwt = form.get('client_assertion')
      sent.push({ ...decodeProtectedHeader(jwt), ...decodeJwt(jwt) })
      const claims = decodeJwt(form.get('token'))
      return sent.at(-1).aud === internalUrl
        ? [{ active: true, ...claims }]
        : [{ error: 'invalid_client' }, 400]
    }
    const options = {
      ...realm.options,
      internalUrl,
      introspection: { clientId: 'api', privateKey: jwk },
    }
    const app = await guardedApp(t, options, (app) =>
      app.get('/', { config: { access: { introspect: true } } }, handler),
    )
    const strict = () => outcome(app, '/', realm.token(realm.user()))
    t.same([await strict(), await strict()], ['ok', 'ok'])
    const common = { alg: 'PS256', kid: 'k1', iss: 'api', sub: 'api' }
    t.has(
      sent,
      [realm.issuer, internalUrl, internalUrl].map((aud) => ({ ...common, aud })),
    )
    t.equal(new Set(sent.map(({ jti }) => jti)).size, 3)
  },
)

t.test('a rejected credential gets a hint for its kind, and never reaches the log', async (t) => {
  for (const [credential, hint] of [
    [{ clientSecret: 'very-private-text' }, /clientSecret.*Client Id and Secret/],
    [{ clientAssertion: () => 'very-private-text\n' }, /clientAssertion.*Federated/],
  ]) {
    await t.test(async (t) => {
      const { model, strict, app } = await start(t, credential)
      model.accepts = (how) => [{ error: 'invalid_client', error_description: `Got ${how}` }, 401]
      t.equal(await strict(), UNAVAILABLE)
      t.match(lastRefusal(app), { actual: '[credential]', hint })
      t.notMatch(JSON.stringify([app.logs, app.realmgate.status()]), 'very-private')
    })
  }
})

t.test("a tenant's working secret is remembered when its options are new objects", async (t) => {
  let secrets = ['wrong', 'secret']
  const { time, server, realm, ann, ask } = await startWatching(t, (realm, server) => {
    const { tenants, ...rest } = asTenants(realm, server)
    const introspection = () => ({ clientId: 'api', clientSecret: () => secrets })
    return {
      ...rest,
      tenants: { ...tenants, resolve: () => ({ audience: 'api', introspection: introspection() }) },
    }
  })
  t.same([await ask(realm.token(ann), '/strict'), server.count('introspect')], ['ok', 2])
  // The function now fails, so the last result must be carried over too.
  secrets = undefined
  await time.pass(130)
  t.same([await ask(realm.token(ann), '/strict'), server.count('introspect')], ['ok', 3])
})
