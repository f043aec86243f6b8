// A short suite for the oldest Keycloak that we support, and for what an older one loses. Each is started in turn.
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { decodeJwt } from 'jose'
import t from 'tap'
import {
  canRunKeycloak,
  NO_KEYCLOAK_MESSAGE,
  launchKeycloak,
} from '../../../src/testing/keycloak/launcher.js'
import { findFreePort } from '../../../scripts/servers/process.js'
import { requireAccess, requireRole } from '../../../src/index.js'
import { codeGrantFor } from '../../../src/testing/keycloak/login-form.js'
import { CookieJar } from '../../../src/testing/sign-in.js'
import { bearer, guardedApp, handler, outcome, until } from '../../support/app.js'
import { DEMO_REALM, realmgateJson, saveJson } from '../../support/cli.js'
import { cannotRun } from '../../support/needs.js'

if (!(await canRunKeycloak())) await cannotRun(NO_KEYCLOAK_MESSAGE)

const demo = JSON.parse(readFileSync(DEMO_REALM, 'utf8'))
// These versions would drop their built-in client scopes if the file declared one.
const demoFile = saveJson(
  {
    ...demo,
    clientScopes: undefined,
    clientScopeMappings: { 'realm-management': [{ client: 'demo-api', roles: ['view-events'] }] },
  },
  'demo-realm.json',
)
const REVOKED = '401 token_revoked'

for (const [version, afterRoleIsRemoved] of [
  ['24.0.5', '403 role_missing'],
  ['22.0.5', 'ok'],
]) {
  t.test(`Keycloak ${version}`, async (t) => {
    const port = await findFreePort()
    const placeholders = (host) => ({ REALMGATE_CALLBACK_URL: `http://${host}:${port}` })
    const { url, stop } = await launchKeycloak({
      callsBack: true,
      version,
      realmFiles: [demoFile],
      placeholders,
    })
    t.teardown(stop)
    const issuer = `${url}/realms/demo`
    const post = (endpoint, form) =>
      fetch(endpoint, { method: 'POST', body: new URLSearchParams(form) })
    const signIn = async (username, client_id = 'demo-cli', realm = issuer) =>
      (
        await post(`${realm}/protocol/openid-connect/token`, {
          grant_type: 'password',
          client_id,
          username,
          password: username,
        })
      ).json()
    async function admin(method, path, body) {
      const { access_token } = await signIn('admin', 'admin-cli', `${url}/realms/master`)
      const headers = {
        authorization: `Bearer ${access_token}`,
        'content-type': 'application/json',
      }
      const response = await fetch(`${url}/admin/realms/demo${path}`, {
        method,
        headers,
        body: JSON.stringify(body),
      })
      if (!response.ok) throw new Error(`${method} ${path}: ${response.status}`)
      return response.json().catch(() => undefined)
    }

    const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
    const options = { issuer, audience: 'demo-api', introspection, timeoutSeconds: 30 }
    const app = await guardedApp(t, { ...options, logoutClients: ['demo-cli'] }, (app) => {
      app.get('/', handler).get('/admin', { preHandler: requireRole('ADMIN') }, handler)
      app.get('/fresh', { preHandler: requireAccess({ role: 'ADMIN', introspect: true }) }, handler)
      app.get('/own', { preHandler: requireAccess({ impersonated: false }) }, handler)
    })
    await app.listen({ host: '127.0.0.1', port })
    const becomesRevoked = ({ access_token }, what) =>
      t.resolves(
        until(async () => (await outcome(app, '/', access_token)) === REVOKED, 10),
        what,
      )

    const [user, boss, root] = [
      await signIn('user'),
      await signIn('admin'),
      await signIn('super-admin'),
    ]
    t.same(
      [
        await outcome(app, '/admin', user.access_token),
        await outcome(app, '/admin', root.access_token),
        await outcome(app, '/', user.refresh_token),
      ],
      ['403 role_missing', 'ok', '401 algorithm_not_allowed'],
    )
    t.equal((await realmgateJson(['check', '--issuer', issuer, '--audience', 'demo-api'])).exit, 0)

    const impersonation = await fetch(
      `${url}/admin/realms/demo/users/${decodeJwt(root.access_token).sub}/impersonation`,
      {
        method: 'POST',
        headers: bearer((await signIn('admin', 'admin-cli', `${url}/realms/master`)).access_token),
      },
    )
    const jar = new CookieJar()
    jar.store(impersonation.headers.getSetCookie())
    const client = {
      client_id: 'demo-docs',
      redirect_uri: 'http://localhost:3000/docs/static/oauth2-redirect.html',
    }
    const grant = await codeGrantFor(issuer, { username: '', password: '', jar }, (request) => ({
      ...request,
      ...client,
      prompt: 'none',
    }))
    const impersonated = await (
      await post(`${issuer}/protocol/openid-connect/token`, { ...grant, ...client })
    ).json()
    t.same(
      [
        await outcome(app, '/own', root.access_token),
        await outcome(app, '/own', impersonated.access_token),
      ],
      ['ok', '403 access_denied'],
    )

    await post(`${issuer}/protocol/openid-connect/logout`, {
      client_id: 'demo-cli',
      refresh_token: user.refresh_token,
    })
    await becomesRevoked(user, "a user's logout")
    t.equal(await outcome(app, '/fresh', boss.access_token), 'ok')

    const watching = await guardedApp(t, {
      ...options,
      introspection: { ...introspection, cacheSeconds: 0 },
      watch: true,
    })
    t.equal(await outcome(watching, '/', boss.access_token), 'ok')

    await admin('DELETE', `/users/${decodeJwt(boss.access_token).sub}/role-mappings/realm`, [
      await admin('GET', '/roles/ADMIN'),
    ])
    t.equal(
      await outcome(app, '/fresh', boss.access_token),
      afterRoleIsRemoved,
      'introspection, after the role is removed',
    )
    await admin('PUT', `/users/${decodeJwt(boss.access_token).sub}`, { enabled: false })
    t.equal(
      await outcome(app, '/fresh', boss.access_token),
      '401 token_inactive',
      'introspection, after the user is disabled',
    )
    t.match(
      [
        await outcome(watching, '/', boss.access_token),
        watching.logs.find(({ msg }) => msg.includes('the events')),
      ],
      ['401 token_inactive', { level: 40, hint: /26\.2/ }],
      'watch cannot read these events, says so, and introspects',
    )
    await watching.close()

    await sleep(1000)
    await admin('POST', '/logout-all')
    await becomesRevoked(root, 'a sign-out of all sessions')
  })
}
