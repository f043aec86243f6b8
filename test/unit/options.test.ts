import t from 'tap'
import realmgate from '../../src/index.js'
import { redisStore } from '../../src/redis/index.js'
import { bareApp, guardedApp, outcome } from '../support/app.js'
import { startRealm } from '../support/issuer.js'

const realm = await startRealm(t)
const { options } = realm

t.test('a bad option stops the boot and is named', async (t) => {
  const tenants = { baseUrl: realm.server.baseUrl, resolve: () => undefined }
  const cases = [
    [{}, 'options.issuer is required'],
    [{ issuer: realm.url }, 'options.audience is required'],
    [{ ...options, issuer: '' }, 'options.issuer must be an http or https URL'],
    [
      { ...options, issuer: 'localhost:8080/realms/demo' },
      'options.issuer must be an http or https URL',
    ],
    [
      { ...options, internalUrl: 'http://me:secret@keycloak/realms/demo' },
      /^(?!.*secret).*options.internalUrl/,
    ],
    [{ ...options, audience: '' }, 'options.audience must not be empty'],
    [{ ...options, audience: [] }, 'options.audience must not be empty'],
    ...[false, 'account', ['api', 'account']].map((audience) => [
      { ...options, audience },
      "options.audience can be false or 'account' only with authorizedParties",
    ]),
    [{ ...options, audience: '"api"' }, 'options.audience starts or ends with a quote'],
    [
      { ...options, logoutClients: ["'web"] },
      'options.logoutClients[0] starts or ends with a quote',
    ],
    [
      { ...options, authorizedParties: ["web'"] },
      'authorizedParties[0] starts or ends with a quote',
    ],
    [
      { ...options, introspection: { clientId: '"api"', clientSecret: 'secret' } },
      'introspection.clientId starts or ends with a quote',
    ],
    [
      {
        ...options,
        revocation: { store: redisStore({ isReady: true, sendCommand: async () => [] }) },
      },
      'options.revocation.store is set, but nothing uses it',
    ],
    [{ ...options, authorizedParties: [] }, 'options.authorizedParties must not be empty'],
    [{ issuer: realm.url, audiance: 'api' }, 'unknown field "audiance"'],
    [{ ...options, prefix: '/api' }, 'unknown field "prefix"'],
    [
      { ...options, algorithms: ['HS256'] },
      'options.algorithms[0] must be an asymmetric algorithm',
    ],
    [{ ...options, clockToleranceSeconds: '5' }, 'options.clockToleranceSeconds must be a number'],
    [
      { ...options, clockToleranceSeconds: Infinity },
      'options.clockToleranceSeconds must be a number',
    ],
    [{ ...options, keys: { refresh: 1 } }, 'options.keys has the unknown field "refresh"'],
    [
      { ...options, keys: { refreshSeconds: 0 } },
      'options.keys.refreshSeconds must be more than 0',
    ],
    [{ ...options, timeoutSeconds: 1e9 }, 'options.timeoutSeconds must be at most'],
    [{ ...options, cacheSize: 1.5 }, 'options.cacheSize must be a whole number'],
    [{ ...options, fetch: true }, 'options.fetch must be a function'],
    [{ ...options, defaultAccess: 'optional' }, 'options.defaultAccess must be'],
    [{ realms: [] }, 'options.realms must not be empty'],
    [{ realms: [{ issuer: realm.url }] }, 'options.realms[0].audience is required'],
    [{ realms: [options, options] }, /names the issuer .* twice/],
    [{ realms: [options], audience: 'api' }, 'options.audience cannot be combined with realms'],
    [{ tenants, audience: 'api' }, 'options.audience does not apply to tenants'],
    [{ tenants: { baseUrl: realm.url } }, 'options.tenants.resolve must be a function'],
  ]
  for (const [given, message] of cases) {
    await t.rejects(guardedApp(t, given), { name: 'TypeError', message }, String(message))
  }
})

t.test('the audience "account" works with authorizedParties', async (t) => {
  const app = await guardedApp(t, { ...options, audience: 'account', authorizedParties: ['web'] })
  t.equal(await outcome(app, '/', realm.token({ aud: 'account' })), 'ok')
})

t.test("Keycloak's built-in clients are refused unless authorizedParties lists them", async (t) => {
  const app = await guardedApp(t, options)
  for (const azp of [
    'admin-cli',
    'account',
    'account-console',
    'security-admin-console',
    'broker',
  ]) {
    t.equal(await outcome(app, '/', realm.token({ azp })), '401 client_not_allowed', azp)
    const listing = await guardedApp(t, { ...options, authorizedParties: [azp] })
    t.equal(await outcome(listing, '/', realm.token({ azp })), 'ok', azp)
  }
})

t.test(
  'a second registration in the same scope, whose rules would not count, stops the boot',
  async (t) => {
    await t.rejects(
      guardedApp(t, options, (app) =>
        app.register(async (child) => child.register(realmgate, options)),
      ),
      /already registered/,
    )
    const app = bareApp(t)
    await app.register(async (child) => child.register(realmgate, options))
    await t.rejects(
      app.register(realmgate, options).ready(),
      /already registered/,
      'the child first',
    )
  },
)
