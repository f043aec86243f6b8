import t from 'tap'
import { until } from '../../support/app.js'
import { serve, startServer } from '../../support/cli.js'
import { logoutToken } from '../../support/events.js'
import { startRealm } from '../../support/issuer.js'
import { startRedis } from '../../support/redis.js'
import { releases } from '../../support/released.js'

t.test('replicas of every release share logouts with this one', async (t) => {
  const realm = await startRealm(t)
  const env = {
    KEYCLOAK_ISSUER: realm.url,
    KEYCLOAK_AUDIENCE: 'api',
    KEYCLOAK_LOGOUT_CLIENTS: 'web',
    REDIS_URL: (await startRedis(t)).url,
    PORT: '0',
  }
  const servers = [await serve(t, env)]
  for (const { cli } of Object.values(releases)) {
    servers.push(await startServer(t, [process.execPath, cli, 'serve'], { env }))
  }
  for (const server of servers) await server.ready()

  for (const [index, server] of servers.entries()) {
    const sid = `from-${index}`
    const token = await realm.token({ sid })
    const body = new URLSearchParams({ logout_token: await logoutToken(realm, { sid }) })
    await fetch(`${server.url}/auth/backchannel-logout`, { method: 'POST', body })
    for (const other of servers) {
      await t.resolves(
        until(async () => (await other.outcome('/me', token)) === '401 token_revoked'),
      )
    }
  }
  t.notMatch(servers[0].seen.stdout, /"level":[456]0/)
  t.equal(servers[0].seen.stderr, '')
})
