// What stands in front of the admin API. Keycloak 26.8.2 cannot be run here, so its one new rule is put in front of 26.7.3.
import { once } from 'node:events'
import { createServer, request as forward } from 'node:http'
import { decodeJwt } from 'jose'
import t from 'tap'
import { guardedApp, outcome, until } from '../../../support/app.js'
import { realmgateJson, saveJson } from '../../../support/cli.js'
import { createRealm, demoRealm, keycloakUrl } from '../../../support/keycloak.js'
import { startNginx } from '../../../support/nginx.js'
import { countPolls } from '../../../support/polls.js'

const SCOPE = 'kc-admin-api'
const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret', cacheSeconds: 3600 }
const WATCHING = { KEYCLOAK_CLIENT_SECRET: introspection.clientSecret, KEYCLOAK_WATCH: 'true' }

const front = createServer((request, response) => {
  const { url, method, headers } = request
  if (
    url.startsWith('/admin/') &&
    !decodeJwt(headers.authorization.slice('Bearer '.length)).scope.split(' ').includes(SCOPE)
  ) {
    return response
      .writeHead(401, { 'content-type': 'application/json' })
      .end('{"error":"HTTP 401 Unauthorized"}')
  }
  request.pipe(
    forward(keycloakUrl + url, { method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    ),
  )
})
await once(front.listen(0, '127.0.0.1').unref(), 'listening')
t.teardown(() => front.closeAllConnections())
const frontUrl = `http://127.0.0.1:${front.address().port}`

/** The demo realm, with the scope that 26.8.2 has built in. */
function realmWith(change) {
  const demo = demoRealm()
  const [api, ...others] = demo.clients
  const clientScopes = [
    ...demo.clientScopes,
    { name: SCOPE, protocol: 'openid-connect', attributes: { 'include.in.token.scope': 'true' } },
  ]
  return {
    ...demo,
    clientScopes,
    attributes: { ...demo.attributes, CreateDefaultClientScopes: 'true' },
    clients: [{ ...api, ...change(api) }, ...others],
  }
}

async function watchThrough(t, baseUrl, json) {
  const realm = await createRealm(t, json)
  const internalUrl = `${baseUrl}/realms/${realm.name}`
  const { fetch, nextPoll } = countPolls()
  const app = await guardedApp(t, {
    ...realm.options,
    fetch,
    internalUrl,
    introspection,
    watch: true,
    timeoutSeconds: 30,
  })
  const check = async (...args) => {
    const { problems } = await realmgateJson(['check', ...args], {
      env: { ...realm.env, ...WATCHING, KEYCLOAK_INTERNAL_URL: internalUrl },
    })
    return problems.filter(({ code }) => /^(admin_scope_missing|events_|view_events)/.test(code))
  }
  return {
    realm,
    app,
    nextPoll,
    check,
    fault: () => app.logs.find(({ msg }) => msg.includes('the events cannot be trusted')),
  }
}

for (const [name, change] of Object.entries({
  'an optional scope, as in the demo realm': () => ({}),
  'a default scope': ({ defaultClientScopes }) => ({
    defaultClientScopes: [...defaultClientScopes, SCOPE],
    optionalClientScopes: ['realmgate-watch'],
  }),
})) {
  t.test(`under the rule of 26.8.2, watch works with kc-admin-api as ${name}`, async (t) => {
    const json = realmWith(change)
    const { realm, app, nextPoll, check, fault } = await watchThrough(t, frontUrl, json)
    const token = await realm.token('user')
    t.equal(await outcome(app, '/', token), 'ok')
    await realm.admin('PUT', `/users/${await realm.userId('user')}`, { enabled: false })
    await nextPoll()
    t.equal(await outcome(app, '/', token), '401 token_inactive')
    t.same([fault(), await check(), await check('--realm', saveJson(json))], [undefined, [], []])
  })
}

t.test('without the scope, the log and check name it', async (t) => {
  const json = realmWith(() => ({ optionalClientScopes: ['realmgate-watch'] }))
  const { check, fault } = await watchThrough(t, frontUrl, json)
  const hint = /^(?!.*proxy).*kc-admin-api.*Client scopes/
  t.match(await until(fault), { hint })
  const inFile = (keycloakVersion) => check('--realm', saveJson({ ...json, keycloakVersion }))
  const found = (level) => ({ length: 1, 0: { code: 'admin_scope_missing', level, fix: hint } })
  t.match(
    [await check(), await inFile('26.8.2'), await inFile(undefined), await inFile('26.7.3')],
    [found('error'), found('error'), found('warning'), { length: 0 }],
  )
})

t.test("a proxy's 403 for /admin/ is blamed on the proxy", async (t) => {
  const port = await startNginx(
    t,
    `location /admin/ { deny all; } location / { proxy_pass ${keycloakUrl.replace('localhost', '127.0.0.1')}; }`,
  )
  const { check, fault } = await watchThrough(t, `http://127.0.0.1:${port}`, demoRealm())
  const hint = /^(?!.*view-events).*a proxy/
  t.match(
    [await until(fault), await check()],
    [{ hint }, { length: 1, 0: { code: 'events_unreadable', fix: hint } }],
  )
})

t.test('check warns of a realm that saves only the required event types', async (t) => {
  const enabledEventTypes = [
    'LOGOUT',
    'REVOKE_GRANT',
    'UPDATE_CREDENTIAL',
    'USER_DISABLED_BY_PERMANENT_LOCKOUT',
    'DELETE_ACCOUNT',
  ]
  const env = { ...WATCHING, KEYCLOAK_AUDIENCE: 'demo-api' }
  const { exit, problems } = await realmgateJson(
    ['check', '--realm', saveJson({ ...demoRealm(), enabledEventTypes })],
    { env },
  )
  t.match(
    [exit, problems.find(({ code }) => code === 'event_types_unsaved')],
    [0, { message: 'IMPERSONATE and RESTART_AUTHENTICATION' }],
  )
})
