// docs/production.md, on the tutorial's realm.
import { decodeJwt } from 'jose'
import t from 'tap'
import { startCountingProxy } from '../../../scripts/servers/counting-proxy.js'
import realmgate from '../../../src/index.js'
import { bareApp, until } from '../../support/app.js'
import { shell } from '../../support/checkout.js'
import { startServer } from '../../support/cli.js'
import { installConsumer } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import { admin, grant, keycloakUrl } from '../../support/keycloak.js'
import { kcadm, startShop } from '../../support/shop.js'

const PAGE = 'docs/production.md'
const shop = await startShop(t)
const cwd = await installConsumer('recipes')

t.test(
  'the server is probed, reports its problems, follows the realm and stops cleanly',
  async (t) => {
    const here = await shop.here()
    save(cwd, block(PAGE, '// production-app.js'), block(PAGE, '// production-server.js', here))
    const command = block(PAGE, 'node production-server.js', here).replace(/^node/m, 'exec node')
    const server = await startServer(t, ['sh', '-c', command], { cwd })
    const metrics = async () => (await fetch(`http://127.0.0.1:${here[4000]}/metrics`)).text()
    const { access_token: token } = await shop.signIn('ann')
    await server.ready()
    t.strictSame(
      [
        await server.outcome('/health/live'),
        await server.outcome('/admin/orders', token),
        await server.outcome('/admin/orders'),
      ],
      ['ok', 'ok', '401 token_missing'],
    )
    for (const line of [
      /^auth_decisions_total{route="\/admin\/orders",code="token_missing"} 1$/m,
      /^auth_key_age_seconds{issuer="http.*"} [\d.]+$/m,
      /^auth_watch_age_seconds{issuer="http.*"} \+Inf$/m,
      /^auth_problems{code="watch_untrusted"} 1$/m,
    ]) {
      t.match(await metrics(), line, 'this realm saves no events yet')
    }

    await kcadm(block(PAGE, 'update events/config', here))
    await until(async () => !(await metrics()).includes('auth_problems{'), 90)
    t.match(await shell(command.replace(/^exec.*/m, ''), cwd), '0 errors', 'the check passes now')
    const { access_token: own } = await grant(shop.issuer, {
      grant_type: 'client_credentials',
      client_id: 'orders',
      client_secret: 'orders-secret',
    })
    t.equal(decodeJwt(own).resource_access, undefined, 'its other tokens lack view-events')
    await admin('PUT', `/${shop.name}/users/${decodeJwt(token).sub}`, { enabled: false })
    await until(async () => (await server.outcome('/admin/orders', token)) === '401 token_inactive')
    t.equal((await server.kill('SIGTERM')).code, 0)
  },
)

t.test('the admin API may be on another host', async (t) => {
  const adminHost = await startCountingProxy(keycloakUrl)
  t.teardown(adminHost.close)
  const changes = {
    'https://id.example.com': keycloakUrl,
    'https://admin.example.com': adminHost.url,
    shop: shop.name,
  }
  const app = bareApp(t)
  const register = block(PAGE, 'admin.example.com', changes).replace('await', 'return')
  await new Function('app', 'realmgate', 'clientSecret', register)(app, realmgate, 'orders-secret')
  await app.ready()
  await until(() => app.realmgate.status().realms[0].watchAgeSeconds < Infinity)
  t.strictSame(
    [...new Set(adminHost.calls.map((call) => call.split(`/${shop.name}/`)[0]))],
    ['GET /admin/realms'],
  )
})
