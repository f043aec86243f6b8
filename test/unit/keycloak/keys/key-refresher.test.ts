// In virtual time, which cannot share a process with real connections.
import t from 'tap'
import { makeKey } from '../../../support/issuer.js'
import { asTenants, many, startWatching } from '../../../support/model-app.js'

t.test(
  'with Keycloak down the retries back off and the log is summed up; when it is back, every tenant is refreshed',
  async (t) => {
    const { app, server, time, verifyAll, logged } = await startWatching(t, (realm, server) => ({
      ...asTenants(realm, server),
      tenants: { baseUrl: server.baseUrl, resolve: () => ({ audience: 'api' }) },
      keys: { refreshSeconds: 1, cooldownSeconds: 0.25 },
    }))
    const tenants = many(100, (index) => server.realm(`t${index}`))
    const tokens = tenants.map((tenant) => tenant.token(tenant.user()))
    const outcomes = async () => new Set(await verifyAll(tokens))
    t.same(await outcomes(), new Set(['ok']))

    server.outage = 500
    server.calls.length = 0
    await time.pass(4)
    const calls = server.calls.length
    t.ok(calls >= 100 && calls < 300, `${calls} calls, where one for each cooldown would be 1,200`)
    t.equal(logged('cannot fetch the keys').length, 10)
    t.same(await outcomes(), new Set(['ok']), 'the last keys serve')

    const next = makeKey('ES256')
    for (const tenant of tenants) tenant.overrides.certs = [{ keys: [next.jwk] }]
    server.outage = undefined
    await time.pass(11)
    t.same(await outcomes(), new Set(['key_unknown']))
    await time.until(app.close())
    t.ok(logged('cannot fetch the keys').at(-1).timesNotLogged >= 90)
  },
)
