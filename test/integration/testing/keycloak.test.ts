// startKeycloak on a running server. test/release/own-keycloak has it start its own.
import { spawn } from 'node:child_process'
import { generateKeyPairSync } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { pathToFileURL } from 'node:url'
import { decodeJwt } from 'jose'
import t from 'tap'
import browser from '../../../src/browser/index.js'
import { startKeycloak } from '../../../src/testing/index.js'
import { guardedApp, handler, outcome, until } from '../../support/app.js'
import { saveJson } from '../../support/cli.js'
import {
  callbackHost,
  KEY_PROVIDERS,
  keycloakUrl,
  masterToken,
  realmJson,
  SHARED_SERVER,
} from '../../support/keycloak.js'
import { kitRealm } from '../../support/kit-realm.js'
import { mapper, resourceServer } from '../../support/realms.js'

async function start(t, json) {
  const kit = await startKeycloak({ realmFile: saveJson(json), ...SHARED_SERVER })
  t.teardown(kit.close)
  return kit
}
const callAdmin = async (path, method) =>
  fetch(`${keycloakUrl}/admin/realms${path}`, {
    method,
    headers: { authorization: `Bearer ${await masterToken()}` },
  })
const pathOf = (issuer) => new URL(issuer).pathname.slice('/realms'.length)
const exists = async (issuer) => (await fetch(issuer)).ok

t.test("a production file's copy neither reaches production nor signs for it", async (t) => {
  const calls = []
  const server = createServer(({ url }, response) => (calls.push(url), response.end()))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => server.close())
  const production = `http://${callbackHost}:${server.address().port}/production`
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
  const pem = privateKey.export({ type: 'pkcs1', format: 'der' }).toString('base64')

  const json = kitRealm()
  Object.assign(json, {
    id: 'production-id',
    sslRequired: 'all',
    verifyEmail: true,
    passwordPolicy: 'length(40)',
    browserFlow: 'own',
    authenticationFlows: [
      { alias: 'own', providerId: 'basic-flow', topLevel: true, authenticationExecutions: [] },
    ],
    attributes: { frontendUrl: production },
    smtpServer: { host: 'production' },
    identityProviders: [
      { alias: 'production', providerId: 'oidc', config: { tokenUrl: production } },
    ],
    components: {
      [KEY_PROVIDERS]: [{ name: 'rsa', providerId: 'rsa', config: { privateKey: [pem] } }],
      'org.keycloak.storage.UserStorageProvider': [
        { providerId: 'ldap', config: { connectionUrl: [production] } },
      ],
    },
  })
  Object.assign(json.users[0], {
    id: 'production-ann',
    requiredActions: ['UPDATE_PASSWORD'],
    federationLink: 'production',
    credentials: [{ type: 'otp', secretData: '{"value":"production"}', credentialData: '{}' }],
  })
  json.groups[0].id = 'production-group'
  Object.assign(json.organizations[0], {
    id: 'production-acme',
    identityProviders: [{ alias: 'production' }],
    groups: [{ id: 'production-admins', name: 'admins' }],
    members: [{ username: 'olga', groups: ['production-admins'] }],
  })
  const web = json.clients[1]
  Object.assign(web, {
    id: 'production-web',
    consentRequired: true,
    fullScopeAllowed: true,
    adminUrl: production,
    clientAuthenticatorType: 'client-jwt',
    attributes: {
      'backchannel.logout.url': production,
      'frontchannel.logout.url': production,
      'use.jwks.url': 'true',
      'jwks.url': production,
      'request.uris': production,
      'dpop.bound.access.tokens': 'true',
    },
  })
  web.protocolMappers.push(
    mapper('oidc-sha256-pairwise-sub-mapper', { sectorIdentifierUri: production }),
  )
  const kit = await start(t, json)

  t.match(kit.url, new RegExp(`^${keycloakUrl}/realms/realmgate-test-`))
  const app = await guardedApp(
    t,
    { issuer: kit.url, audience: 'orders', timeoutSeconds: 30 },
    async (app) => {
      await app.register(browser, {
        clientId: 'web',
        clientSecret: 'web-secret',
        appUrl: 'http://localhost:3000',
        cookieSecrets: ['s'.repeat(32)],
      })
      app.get('/', { config: { access: { role: 'ADMIN' } } }, handler)
    },
  )
  const token = await kit.token({ username: 'ann' })
  t.equal(await outcome(app, '/', token), 'ok')
  t.equal(
    await outcome(app, '/', undefined, { headers: { cookie: await kit.signIn(app, 'ann') } }),
    'ok',
  )
  await kit.logout('ann')
  t.same(calls, [])
  const path = pathOf(kit.url)
  const imported = [
    await callAdmin(`${path}/partial-export?exportClients=true&exportGroupsAndRoles=true`, 'POST'),
    ...(await Promise.all(['users', 'organizations'].map((list) => callAdmin(`${path}/${list}`)))),
  ]
  for (const response of imported) {
    t.notMatch([response.status, await response.text()].join(), /^(?!200)|production/)
  }
  t.notMatch(
    await (await fetch(`${kit.url}/protocol/openid-connect/certs`)).text(),
    publicKey.export({ format: 'jwk' }).n,
  )
  await kit.close()
  t.equal(await exists(kit.url), false)
})

t.test('a full export runs beside its original, which stays as it is', async (t) => {
  const json = realmJson('keycloak/demo-realm.export.json')
  const kit = await start(t, json)
  const { realm_access, sub } = decodeJwt(await kit.token({ username: 'admin' }))
  t.same(realm_access.roles.toSorted(), ['ADMIN', 'USER'])
  t.not(sub, json.users.find(({ username }) => username === 'admin').id)
  await kit.disableUser('admin')
  t.match(await (await callAdmin('/demo/users?username=admin&exact=true')).json(), [
    { enabled: true },
  ])
})

t.test('its policies run, and the default role keeps its name', async (t) => {
  const json = kitRealm()
  json.clients[0] = {
    ...resourceServer({ orders: { view: 'ADMIN', edit: 'ADMIN' } }),
    clientId: 'orders',
  }
  json.clients[0].authorizationSettings.policies.push(
    { name: 'not', type: 'role', logic: 'NEGATIVE', config: { roles: '[{"id":"ADMIN"}]' } },
    { name: 'never', type: 'scope', config: { scopes: '["edit"]', applyPolicies: '["not"]' } },
  )
  json.users[0].realmRoles.push('default-roles-kit')
  const kit = await start(t, json)
  const introspection = { clientId: 'orders', clientSecret: 'demo-api-secret' }
  const app = await guardedApp(
    t,
    {
      issuer: kit.url,
      audience: 'orders',
      authorizedParties: [decodeJwt(await kit.token()).azp],
      introspection,
      timeoutSeconds: 30,
    },
    (app) => {
      for (const scope of ['view', 'edit']) {
        app.get(
          `/${scope}`,
          { config: { access: { permissions: [{ resource: 'orders', scope }] } } },
          handler,
        )
      }
    },
  )
  const [ann, sam] = [await kit.token({ username: 'ann' }), await kit.token({ username: 'sam' })]
  t.same(
    [
      await outcome(app, '/view', ann),
      await outcome(app, '/edit', ann),
      await outcome(app, '/view', sam),
    ],
    ['ok', '403 permission_missing', '403 permission_missing'],
  )
  t.ok(decodeJwt(ann).realm_access.roles.includes('offline_access'))
})

t.test('a failure names its cause', async (t) => {
  const realmFile = saveJson(kitRealm())
  const admin = { username: 'admin', password: 'not this one' }
  const refused = await startKeycloak({ realmFile, server: keycloakUrl, admin }).catch(
    (error) => error,
  )
  t.match(refused.message, /administrator cannot sign in.*Invalid user credentials/)
  t.notMatch(refused.message, admin.password)
  const broken = {
    realm: 'broken',
    roles: { realm: [{ name: 'A', composites: { realm: ['B'] } }] },
  }
  await t.rejects(start(t, broken), /not imported.*names the role "B"/)
  await t.rejects(startKeycloak({ realmFile, server: keycloakUrl }), /both server and admin/)
  await t.rejects(startKeycloak({ realmFile, version: '../26' }), /must be a whole version/)
  await t.rejects(startKeycloak({}), /realmFile is required/)
})

t.test('Ctrl-C deletes the copy', async (t) => {
  const options = { realmFile: saveJson({ realm: 'small' }), ...SHARED_SERVER }
  const script = `const { startKeycloak } = await import('${pathToFileURL('dist/testing/index.js')}')
    console.log((await startKeycloak(${JSON.stringify(options)})).url)
    setInterval(() => {}, 1000)`
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], {
    detached: true,
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  const issuer = String(await once(child.stdout, 'data')).trim()
  t.equal(await exists(issuer), true)
  process.kill(-child.pid, 'SIGINT')
  await t.resolves(until(async () => !(await exists(issuer)), 60))
})
