// serviceToken() and tokenFor() on a model of Keycloak. test/integration/outbound has the real one.
import { decodeJwt } from 'jose'
import t from 'tap'
import { isRefusal } from '../../../src/index.js'
import { ask as inject, guardedApp, outcome, times } from '../../support/app.js'
import { dpopHeaders, dpopKey } from '../../support/events.js'
import { encode } from '../../support/issuer.js'
import { keycloakModel } from '../../support/keycloak-model.js'
import { asTenants, INACTIVE, startWatching, WINDOW } from '../../support/model-app.js'

const failureOf = (promise) =>
  promise.then(
    () => undefined,
    (error) => error,
  )

async function start(t, before) {
  const requests = []
  const started = await startWatching(t, before, (app) => {
    app.get('/keep', { config: { access: 'optional' } }, async (request) => requests.push(request))
    app.get('/stock', (request) => request.realmgate.tokenFor('stock'))
    app.get('/live', { config: { access: { introspect: true } } }, (request) =>
      request.realmgate.tokenFor('stock'),
    )
  })
  const { app, time } = started
  return {
    ...started,
    serviceToken: (options) => time.until(app.realmgate.serviceToken(options)),
    /** Returns the `tokenFor` of a request, as a handler that runs for long would keep it. */
    async tokenForOf(token) {
      await time.until(inject(app, '/keep', token))
      const { realmgate } = requests.at(-1)
      return (...args) => time.until(realmgate.tokenFor(...args))
    },
  }
}
const withoutWatch = () => ({ watch: undefined })

t.test('serviceToken', async (t) => {
  await t.test('is shared, cached, and renewed before it expires', async (t) => {
    const { serviceToken, server, time } = await start(t, withoutWatch)
    const [first, ...others] = await times(20, () => serviceToken())
    await time.pass(200)
    t.same(
      [new Set([...others, await serviceToken()]), server.count('token')],
      [new Set([first]), 1],
    )
    await time.pass(30)
    t.equal(await serviceToken(), first, 'nobody waits for the renewal')
    await time.pass(1)
    const second = await serviceToken()
    t.same([second === first, server.count('token')], [false, 2])
    await time.pass(280)
    t.not(await serviceToken(), second, 'one that is about to expire is not handed out')
  })

  await t.test('lasts through an outage until it expires', async (t) => {
    const { serviceToken, server, time } = await start(t, withoutWatch)
    const token = await serviceToken()
    server.outage = 'refused'
    await time.pass(290)
    t.equal(await serviceToken(), token)
    await time.pass(10)
    const error = await failureOf(serviceToken())
    t.notMatch(error.message, 'keycloak.test', 'a GraphQL server may forward this')
    t.match([isRefusal(error), error], [true, { statusCode: 503, message: /Keycloak is running/ }])
  })

  await t.test('is renewed after an event that can affect it', async (t) => {
    const { serviceToken, realm, time } = await start(t)
    const token = await serviceToken()
    realm.adminEvent('ACTION', 'REALM', 'logout-all')
    await time.pass(WINDOW)
    t.not(await serviceToken(), token)
  })

  await t.test("is never the watch's token, and never asks for the admin scope", async (t) => {
    const { serviceToken, realm } = await start(
      t,
      (realm) => void Object.assign(realm, { needsAdminScope: true, adminScope: 'optional' }),
    )
    t.ok([...realm.serviceTokens].some((token) => token.endsWith('.admin')))
    t.notMatch(await serviceToken(), /\.admin$/)
    await t.rejects(serviceToken({ scopes: ['kc-admin-api'] }), /must not be kc-admin-api/)
    await t.rejects(serviceToken({ scopes: ['a kc-admin-api'] }), /must be one word/)
  })

  await t.test('has one entry for each set of scopes', async (t) => {
    const { serviceToken, realm } = await start(t, withoutWatch)
    realm.overrides.token = (form) => [{ access_token: `${form.get('scope')} ${Math.random()}` }]
    const token = await serviceToken({ scopes: ['b', 'a'] })
    t.match([token, await serviceToken({ scopes: ['a'] })], [/^a b 0/, /^a 0/])
    t.equal(await serviceToken({ scopes: ['a', 'b', 'a'] }), token)
  })

  await t.test('with admin roles is handed out only for the admin API', async (t) => {
    const { serviceToken, realm } = await start(t, withoutWatch)
    for (const [iss, client] of [
      [realm.issuer, 'realm-management'],
      ['https://id.example/realms/master', 'shop-realm'],
    ]) {
      const token = `e30.${encode({ iss, resource_access: { [client]: { roles: ['view-events'] } } })}.`
      realm.overrides.token = [{ access_token: token }]
      t.equal(await serviceToken({ admin: true, scopes: [client] }), token)
      await t.rejects(serviceToken({ scopes: [client] }), /realmgate-watch.*admin: true/, client)
    }
  })

  await t.test('needs an issuer with several realms, and a client', async (t) => {
    await t.test(async (t) => {
      const { serviceToken, realm } = await start(t, asTenants)
      await t.rejects(serviceToken(), /options.issuer is required/)
      t.match(await failureOf(serviceToken({ issuer: 'https://other.example/realms/x' })), {
        statusCode: 503,
        message: /Pass the issuer/,
      })
      t.ok(realm.serviceTokens.has(await serviceToken({ issuer: realm.issuer })))
    })
    await t.test(async (t) => {
      const app = await guardedApp(t, {
        ...keycloakModel().realm().options,
        introspection: undefined,
      })
      await t.rejects(app.realmgate.serviceToken(), /introspection option/)
    })
  })
})

t.test('tokenFor', async (t) => {
  await t.test('is shared, and cached for each caller, audience and set of scopes', async (t) => {
    const { tokenForOf, realm, server, time, ann, bob } = await start(t, withoutWatch)
    const [forAnn, forBob] = [
      await tokenForOf(realm.token(ann)),
      await tokenForOf(realm.token(bob)),
    ]
    const [first, ...others] = await times(10, () => forAnn('stock'))
    await time.pass(200)
    t.same(
      [new Set([...others, await forAnn('stock')]), server.count('exchange')],
      [new Set([first]), 1],
    )
    t.has(
      [
        await forBob('stock'),
        await forAnn('billing'),
        await forAnn('stock', { scopes: ['write'] }),
      ].map((token) => decodeJwt(token)),
      [
        { sub: bob.id, aud: 'stock' },
        { sub: ann.id, aud: 'billing' },
        { sub: ann.id, scope: 'write' },
      ],
    )
    await time.pass(75)
    t.not(await forAnn('stock'), first, 'and renewed before it expires')
  })

  await t.test("gives nothing once the caller's token has expired", async (t) => {
    const { tokenForOf, realm, time, ann, server } = await start(t)
    const expiring = (seconds) => realm.token(ann, { exp: Math.floor(Date.now() / 1000) + seconds })
    const tokenFor = await tokenForOf(expiring(20))
    await tokenFor('stock')
    await time.pass(21)
    await t.rejects(tokenFor('stock'), { code: 'token_expired' }, 'even within the clock tolerance')
    const slow = await tokenForOf(expiring(2))
    server.delay = (kind) => (kind === 'exchange' ? 2500 : 0)
    await t.rejects(slow('stock'), { code: 'token_expired' }, 'or during the exchange')
  })

  await t.test(
    'gives nothing once the user is disabled, and a new token after a change',
    async (t) => {
      const { tokenForOf, realm, time, ann } = await start(t)
      const tokenFor = await tokenForOf(realm.token(ann))
      await tokenFor('stock')
      realm.change(ann, { roles: ['AUDITOR'] })
      await time.pass(WINDOW)
      t.same(decodeJwt(await tokenFor('stock')).realm_access.roles, ['AUDITOR'])
      realm.change(ann, { enabled: false })
      await time.pass(WINDOW)
      await t.rejects(tokenFor('stock'), { code: 'token_inactive' })
    },
  )

  await t.test(
    'refuses an anonymous caller, and arguments that would widen the token',
    async (t) => {
      const { tokenForOf, realm, ann, server } = await start(t)
      await t.rejects((await tokenForOf())('stock'), { code: 'token_missing' })
      const tokenFor = await tokenForOf(realm.token(ann))
      for (const audience of [undefined, '']) {
        await t.rejects(tokenFor(audience), /the audience must/)
      }
      for (const scope of ['organization', 'organization:*', 'organization:beta', 'kc-admin-api']) {
        await t.rejects(tokenFor('stock', { scopes: [scope] }), /options.scopes.* must not/)
      }
      for (const alias of ['*', 'acme organization:*']) {
        await t.rejects(
          (await tokenForOf(realm.token(ann, { organization: [alias] })))('stock'),
          /Organization Membership mapper/,
        )
      }
      t.equal(server.count('exchange'), 0)
    },
  )

  await t.test(
    "in a handler, a failure's cause goes to the log and not to the client",
    async (t) => {
      const { app, realm, ann, time, ask, logged } = await start(t)
      const error_description = 'Standard token exchange is not enabled for the requested client'
      realm.overrides.exchange = [{ error: 'invalid_request', error_description }, 400]
      const response = await time.until(inject(app, '/stock', realm.token(ann)))
      t.match([response.statusCode, response.headers['retry-after']], [503, '5'])
      t.notMatch(response.body, /exchange|keycloak\.test/i)
      t.match(logged('cannot get a token'), [{ hint: /Standard Token Exchange/ }])
      realm.overrides.exchange = [
        { error: 'invalid_request', error_description: 'Invalid token' },
        400,
      ]
      t.equal(await ask(realm.token(ann), '/stock'), INACTIVE)
    },
  )

  await t.test(
    "without watch, follows a change that the route's introspection has seen",
    async (t) => {
      const { app, realm, time, ann } = await start(t, withoutWatch)
      const token = realm.token(ann)
      const rolesPassedOn = async () =>
        decodeJwt((await time.until(inject(app, '/live', token))).body).realm_access.roles
      t.same(await rolesPassedOn(), ['USER'])
      ann.roles = ['AUDITOR']
      t.same(await rolesPassedOn(), ['AUDITOR'])
    },
  )

  await t.test('refuses a bound token, although its request has the proof', async (t) => {
    const server = keycloakModel()
    const realm = server.realm()
    const app = await guardedApp(
      t,
      { ...realm.options, resourceUrl: 'https://api.example' },
      (app) => app.get('/stock', (request) => request.realmgate.tokenFor('stock')),
    )
    const key = await dpopKey()
    const token = realm.token(realm.user(), { typ: 'DPoP', cnf: key.cnf })
    const headers = await dpopHeaders(token, key.proof('https://api.example/stock', token))
    t.same(
      [await outcome(app, '/stock', undefined, { headers }), server.count('exchange')],
      ['403 access_denied', 0],
    )
  })
})

t.test('a service token whose renewal fails is served at once, with few retries', async (t) => {
  const { serviceToken, app, realm, server, time, logged } = await start(t, withoutWatch)
  const token = await serviceToken()
  await time.pass(230)
  realm.clientSecret = 'regenerated'
  await serviceToken()
  await time.pass(1)
  const calls = server.count('token')
  for (let index = 0; index < 20; index++) await serviceToken().then(() => time.pass(0.1))
  t.same([server.count('token'), logged('cannot renew').length], [calls, 1])
  server.outage = 'hung'
  await time.pass(45)
  // Virtual time stands still here, so a call that waited for Keycloak would never return.
  t.equal(await app.realmgate.serviceToken(), token)
})

for (const watch of [undefined, true]) {
  t.test(`tokenFor follows a change that saves no event, with watch: ${watch}`, async (t) => {
    const { tokenForOf, app, realm, time, ann } = await start(t, () => ({ watch }))
    const organization = ['acme', 'beta']
    const token = realm.token(ann, { organization })
    const live = () => time.until(inject(app, '/live', token))
    t.equal(decodeJwt((await live()).body).scope, 'organization:acme organization:beta')
    organization.pop()
    ann.roles = ['GUEST']
    t.has(decodeJwt((await live()).body), {
      scope: 'organization:acme',
      realm_access: { roles: ['GUEST'] },
    })

    const tokenFor = await tokenForOf(token)
    await tokenFor('stock', { roles: ['GUEST'] })
    ann.enabled = false
    realm.overrides.exchange = [
      { error: 'invalid_request', error_description: 'Invalid token' },
      400,
    ]
    t.equal((await live()).statusCode, 401)
    t.match(await failureOf(tokenFor('stock')), { code: 'token_inactive' })
  })
}

t.test(
  'tokenFor hands out no realm role that the caller lacks, unless the call names it',
  async (t) => {
    const { tokenForOf, realm, ann } = await start(t, withoutWatch)
    const acme = (...roles) => ({ acme: { realm_access: { roles } } })
    const own = ['default-roles-shop', 'offline_access', 'uma_authorization']
    const REFUSED = { code: 'access_denied', message: /roles: \["ADMIN"\]/ }
    for (const [claims, gains] of [
      [{ realm_access: { roles: ['USER', ...own] }, organization: acme('CLERK') }, false],
      [{ realm_access: { roles: ['USER', 'ADMIN'] } }, true],
      [{ organization: acme('ADMIN') }, true],
    ]) {
      const exchanged = realm.token(ann, claims)
      realm.overrides.exchange = [{ access_token: exchanged, expires_in: 300 }]
      const tokenFor = await tokenForOf(realm.token(ann, { organization: acme('CLERK') }))
      t.equal(await tokenFor('stock', { roles: ['ADMIN'] }), exchanged)
      if (gains) t.match(await failureOf(tokenFor('stock')), REFUSED, 'not from the cache either')
      else t.equal(await tokenFor('stock'), exchanged)
    }
  },
)
