// Reads realms of the real Keycloak, as a service account with view roles.
import { generateKeyPairSync } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { decodeJwt } from 'jose'
import t from 'tap'
import { startCountingProxy } from '../../../scripts/servers/counting-proxy.js'
import { startKeycloak } from '../../../src/testing/keycloak/index.js'
import { LAUNCHED_ADMIN } from '../../../src/testing/keycloak/launcher.js'
import { bearer, guardedApp, handler, outcome, until } from '../../support/app.js'
import {
  DEMO_REALM,
  realmgate,
  realmgateJson,
  saveApp,
  saveJson,
  saveText,
} from '../../support/cli.js'
import {
  admin,
  createRealm,
  KEY_PROVIDERS,
  keycloakUrl,
  realmJson,
  serviceToken,
} from '../../support/keycloak.js'
import { audienceOf } from '../../support/kit-realm.js'
import { createReader, readerEnv, VIEW_ROLES, withReader } from '../../support/reader.js'
import {
  audienceMapper,
  mapper,
  organizationGroupsMapper,
  passwordClient,
  person,
  resourceServer,
} from '../../support/realms.js'

const many = (count, make) => Array.from({ length: count }, (_, at) => make(at))
const base = {
  realm: 'live',
  enabled: true,
  roles: { realm: ['USER', 'ADMIN', 'SUPER_ADMIN'].map((name) => ({ name })) },
  clients: [passwordClient('web'), { clientId: 'demo-api', bearerOnly: true }],
}
const envOf = (realm) => ({ ...realm.env, ...readerEnv(realm.issuer) })
const exportOf = async (url, env, ...flags) =>
  (await realmgate(['export', '--users', '--realm', url, ...flags], { env })).stdout
const codesOf = async (source, env) =>
  (await realmgateJson(['check', '--realm', source], { env })).problems.map(
    ({ level, code }) => `${level} ${code}`,
  )

t.test('the checked-in demo realm does not differ from the running one', async (t) => {
  const realm = await createRealm(t)
  const env = { ...realm.env, ...(await createReader(t, realm)) }
  t.match(await realmgateJson(['diff', DEMO_REALM, realm.issuer, '--strict'], { env }), {
    exit: 0,
    usersCompared: true,
    changes: { length: 0 },
  })
  const secrets = [...readFileSync(DEMO_REALM, 'utf8').matchAll(/[\w-]+-secret(?=["}])/g)]
    .flat()
    .filter((each) => each !== 'client-secret')
  const exported = await exportOf(realm.issuer, env)
  t.strictSame(
    [secrets.length > 0, secrets.filter((secret) => exported.includes(secret))],
    [true, []],
  )
})

t.test('a missing role is an error that names it', async (t) => {
  const json = VIEW_ROLES.reduce(
    (realm, missing) =>
      withReader(
        realm,
        VIEW_ROLES.filter((role) => role !== missing),
        `no-${missing}`,
      ),
    { ...base, organizationsEnabled: true },
  )
  const { issuer } = await createRealm(t, json)
  for (const missing of VIEW_ROLES) {
    t.match(
      await realmgate(['export', '--realm', issuer], { env: readerEnv(issuer, `no-${missing}`) }),
      { code: 2, stdout: /^$/, stderr: `lacks ${missing} of realm-management` },
    )
  }
})

t.test('check finds what a live realm lacks', async (t) => {
  const empty = await createRealm(t, withReader({ realm: 'empty', enabled: true }))
  t.match(await codesOf(empty.issuer, envOf(empty)), ['error audience_missing'])

  const job = {
    clientId: 'job',
    secret: '**********',
    standardFlowEnabled: false,
    serviceAccountsEnabled: true,
    protocolMappers: [audienceMapper],
  }
  const key = {
    name: 'rsa',
    providerId: 'rsa-generated',
    config: { priority: ['100'], keySize: ['1024'] },
  }
  const json = withReader({
    ...base,
    clients: [job, base.clients[1]],
    components: { [KEY_PROVIDERS]: [key] },
  })
  const realm = await createRealm(t, json)
  for (const source of [realm.issuer, saveJson({ ...json, realm: realm.name })]) {
    t.strictSame(await codesOf(source, envOf(realm)), [
      'error key_too_short',
      'warning secret_guessable',
    ])
  }
})

t.test(
  "lists are whole beyond Keycloak's default pages, and the calls do not grow with the users",
  async (t) => {
    const users = many(120, (at) => ({
      username: `user-${at}`,
      enabled: true,
      realmRoles: ['USER'],
      clientRoles: { 'demo-api': ['read'] },
      groups: ['/top/sub-11'],
    }))
    const leads = crypto.randomUUID()
    const json = withReader({
      ...base,
      roles: { ...base.roles, client: { 'demo-api': [{ name: 'read' }] } },
      users,
      groups: [
        {
          name: 'top',
          subGroups: many(12, (at) => ({ name: `sub-${at}`, realmRoles: ['ADMIN'] })),
        },
      ],
      clients: [
        passwordClient('web', { protocolMappers: [audienceMapper, organizationGroupsMapper] }),
        resourceServer({
          ...Object.fromEntries(many(101, (at) => [`thing-${at}`, {}])),
          orders: { view: 'USER' },
        }),
      ],
      organizationsEnabled: true,
      organizations: many(12, (at) => ({
        name: `org-${at}`,
        alias: `org-${at}`,
        enabled: true,
        ...(at === 11 && {
          groups: [
            {
              name: 'all',
              subGroups: many(12, (each) => ({
                name: `team-${each}`,
                ...(each === 11 && { id: leads, realmRoles: ['SUPER_ADMIN'] }),
              })),
            },
          ],
          members: users.map(({ username }) => ({ username, groups: [leads] })),
        }),
      })),
    })
    const realm = await createRealm(t, json)
    const proxy = await startCountingProxy(keycloakUrl)
    t.teardown(proxy.close)
    const url = realm.issuer.replace(keycloakUrl, proxy.url)
    const env = { ...realm.env, ...readerEnv(url) }
    const app = saveApp(
      { introspection: { clientId: 'demo-api', clientSecret: 'x' }, authorizedParties: ['web'] },
      "{ '/': { allRoles: ['USER', 'ADMIN', { client: 'demo-api', name: 'read' }], organization: { alias: 'org-11', role: 'SUPER_ADMIN' } }, '/p': { permissions: [{ resource: 'orders', scope: 'view' }] } }",
    )
    async function countCallers() {
      proxy.calls.length = 0
      const { callers } = await realmgateJson(['who', '/', '--realm', url, '--app', app], { env })
      return [
        callers.find(({ kind }) => kind === 'user').names.length,
        proxy.calls.filter((call) => call.startsWith('GET')).length,
      ]
    }
    const [admitted, calls] = await countCallers()
    t.equal(admitted, 120)
    t.strictSame(
      [...new Set(proxy.calls.filter((call) => !call.startsWith('GET')))],
      [`POST /realms/${realm.name}/protocol/openid-connect/token`],
    )
    t.match(await realmgateJson(['diff', saveJson(json), url, '--strict', '--app', app], { env }), {
      exit: 0,
      changes: { length: 0 },
    })

    const exported = await exportOf(url, env)
    const withPlaceholders = await exportOf(url, env, '--secrets-from-env')
    t.match(JSON.parse(exported), { organizations: { length: 12 } })
    await realm.admin('POST', '/partialImport', {
      users: many(50, (at) => ({ username: `more-${at}`, realmRoles: ['USER'] })),
    })
    t.strictSame(await countCallers(), [120, calls])

    await realm.remove()
    await createRealm(
      t,
      realmJson(saveText(withPlaceholders), { READER_SECRET: 'reader-secret' }),
      realm.name,
    )
    t.equal(
      await exportOf(url, env),
      exported,
      'Keycloak imports the export, with its organizations and policies',
    )
  },
)

t.test(
  "without users, a service account's organization and attributes are still read",
  async (t) => {
    const teams = mapper('oidc-usermodel-attribute-mapper', {
      'user.attribute': 'teams',
      'claim.name': 'groups',
      multivalued: 'true',
    })
    const realm = await createRealm(
      t,
      withReader({
        ...base,
        clients: [
          {
            clientId: 'job',
            standardFlowEnabled: false,
            serviceAccountsEnabled: true,
            protocolMappers: [audienceMapper, teams],
          },
        ],
        users: [
          person('ann'),
          {
            username: 'service-account-job',
            enabled: true,
            serviceAccountClientId: 'job',
            attributes: { teams: ['ops'] },
          },
        ],
        organizationsEnabled: true,
        organizations: [
          {
            name: 'acme',
            alias: 'acme',
            enabled: true,
            members: [{ username: 'ann' }, { username: 'service-account-job' }],
          },
        ],
      }),
    )
    t.match(
      JSON.parse(
        (await realmgate(['export', '--realm', realm.issuer], { env: envOf(realm) })).stdout,
      ),
      {
        users: { length: 2, 0: { attributes: { teams: ['ops'] } } },
        organizations: [{ members: { length: 1, 0: { username: 'service-account-job' } } }],
      },
    )
  },
)

t.test('live data stays as it is', async (t) => {
  const names = ['${HOME}', '$(env:HOME)', 'a/b ?#%ü']
  const realm = await createRealm(
    t,
    withReader({ ...base, users: [person('ann', { realmRoles: names })] }),
  )
  const exported = await exportOf(realm.issuer, envOf(realm))
  t.strictSame(
    realmJson(saveText(exported), { HOME: 'filled' }).users[0].realmRoles,
    names.toSorted(),
  )
  t.equal(await exportOf(saveText(exported), { HOME: 'filled' }), exported)
})

t.test('what cannot be listed is said', async (t) => {
  const regions = mapper('oidc-usermodel-attribute-mapper', {
    'user.attribute': 'region',
    'claim.name': 'groups',
    multivalued: 'true',
  })
  const realm = await createRealm(
    t,
    withReader({
      ...base,
      users: [person('ann', { realmRoles: ['USER'], attributes: { region: ['north'] } })],
      clients: [passwordClient('web', { protocolMappers: [audienceMapper, regions] })],
    }),
  )
  const args = [
    'who',
    '/',
    '--user',
    'ann',
    '--realm',
    realm.issuer,
    '--app',
    saveApp({}, "{ '/': { anyGroup: ['north'] } }"),
  ]
  t.match(await realmgateJson(args, { env: envOf(realm) }), {
    callers: [{ status: 'unknown' }],
  })
  await realm.admin('PUT', '/users/profile', {
    ...(await realm.admin('GET', '/users/profile')),
    unmanagedAttributePolicy: 'ADMIN_VIEW',
  })
  t.match(await realmgateJson(args, { env: envOf(realm) }), { callers: [{ status: 200 }] })
})

t.test("an older export's realm-admin has the roles that Keycloak's migration adds", async (t) => {
  const json = {
    ...base,
    keycloakVersion: '26.3.0',
    roles: {
      client: {
        'realm-management': [
          { name: 'realm-admin', composites: { client: { 'realm-management': ['view-users'] } } },
          { name: 'view-users' },
        ],
      },
    },
    clients: [...base.clients, { clientId: 'realm-management', bearerOnly: true }],
    users: [person('ann', { clientRoles: { 'realm-management': ['realm-admin'] } })],
  }
  const realm = await createRealm(t, json)
  const app = saveApp(
    {},
    "{ '/': { role: { client: 'realm-management', name: 'manage-organizations' } } }",
  )
  const { callers } = await realmgateJson(
    ['who', '/', '--user', 'ann', '--realm', saveJson(json), '--app', app],
    { env: realm.env },
  )
  const { resource_access: access } = decodeJwt(await realm.token('ann', { client_id: 'web' }))
  t.strictSame(
    [callers[0].status, access['realm-management'].roles.includes('manage-organizations')],
    [200, true],
  )
})

t.test("in init's realm, tokenFor keeps a role in an organization", async (t) => {
  const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
  const access = { organization: { alias: 'acme', role: 'manager' } }
  const module = saveApp({ introspection }, JSON.stringify({ '/': access }))
  const { stdout } = await realmgate([
    'init',
    '--app',
    module,
    '--spa',
    'spa=https://spa.example',
    '--issuer',
    `${keycloakUrl}/realms/new`,
  ])
  // These are the steps of the token exchange recipe.
  const json = JSON.parse(stdout)
  const api = json.clients.find(({ clientId }) => clientId === 'demo-api')
  api.attributes = { ...api.attributes, 'standard.token.exchange.enabled': 'true' }
  api.protocolMappers.push(audienceOf('stock'))
  json.clients.push({ clientId: 'stock', standardFlowEnabled: false })
  const realm = await startKeycloak({
    realmFile: saveJson(json),
    server: keycloakUrl,
    admin: LAUNCHED_ADMIN,
  })
  t.teardown(realm.close)
  const caller = await guardedApp(
    t,
    { issuer: realm.url, audience: 'demo-api', introspection, timeoutSeconds: 30 },
    (app) => app.get('/', { config: { access } }, (request) => request.realmgate.tokenFor('stock')),
  )
  const stock = await guardedApp(t, { issuer: realm.url, audience: 'stock' }, (app) =>
    app.get('/', { config: { access } }, handler),
  )
  const token = await realm.token({ organizations: { acme: ['manager'] } })
  const exchanged = await caller.inject({ url: '/', headers: bearer(token) })
  t.equal(await outcome(stock, '/', exchanged.body), 'ok')
})

t.test("Keycloak imports init's file, and the app works on it with watch", async (t) => {
  const options = {
    watch: true,
    introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' },
    authorizedParties: ['job', 'spa'],
  }
  const routes = {
    '/a': { role: 'finance' },
    '/b': { scopes: ['orders:read'], anyGroup: ['/staff/north'] },
    '/c': { organization: { alias: 'acme', role: 'manager' } },
    '/d': { permissions: [{ resource: 'orders', scope: 'view' }] },
  }
  const module = saveApp(options, JSON.stringify(routes))
  const { stdout } = await realmgate([
    'init',
    '--app',
    module,
    '--job',
    'job',
    '--spa',
    'spa=https://spa.example',
    '--issuer',
    `${keycloakUrl}/realms/new`,
  ])
  // As the console imports it, with no placeholder filled.
  const realm = await createRealm(t, JSON.parse(stdout))
  for (const id of ['job', 'demo-api']) {
    const client = `/clients/${await realm.clientId(id)}`
    t.match(
      (await realm.admin('GET', `${client}/client-secret`)).value,
      /^\w{32,}$/,
      'it is generated',
    )
    await realm.admin('PUT', client, {
      ...(await realm.admin('GET', client)),
      secret: `${id}-secret`,
    })
  }
  const env = { ...realm.env, ...(await createReader(t, realm)) }
  t.strictSame(
    (await realmgateJson(['check', '--realm', realm.issuer, '--app', module], { env })).problems,
    [],
  )

  const account = `/users/${await realm.userId('service-account-job')}/role-mappings/realm`
  const finance = [await realm.admin('GET', '/roles/finance')]
  await realm.admin('POST', account, finance)
  const app = await guardedApp(t, { ...realm.options, ...options }, (app) =>
    app.get('/a', { config: { access: routes['/a'] } }, handler),
  )
  const token = await serviceToken(realm.issuer, 'job')
  t.equal(await outcome(app, '/a', token), 'ok')
  await realm.admin('DELETE', account, finance)
  await until(async () => (await outcome(app, '/a', token)) === '403 role_missing')

  const readEvents = async (token) =>
    (await fetch(`${keycloakUrl}/admin/realms/${realm.name}/events`, { headers: bearer(token) }))
      .status
  t.same(app.realmgate.status().problems, [])
  t.equal(
    await readEvents(await app.realmgate.serviceToken()),
    403,
    'a service token reads no events',
  )
  t.equal(await readEvents(await app.realmgate.serviceToken({ admin: true })), 200)
})

t.test('check finds a damaged kc-admin-api, in a file and in the live realm', async (t) => {
  const scope = { name: 'kc-admin-api', protocol: 'openid-connect' }
  const json = withReader({
    ...base,
    attributes: { CreateDefaultClientScopes: 'true' },
    clientScopes: [scope],
  })
  json.clientScopeMappings = {
    'realm-management': [{ clientScope: scope.name, roles: ['view-events'] }],
  }
  const realm = await createRealm(t, json)
  const damage = async (source) =>
    (await realmgateJson(['check', '--realm', source], { env: envOf(realm) })).problems.filter(
      ({ code }) => code === 'admin_scope_damaged',
    )
  for (const source of [saveJson(json), realm.issuer]) {
    t.match(await damage(source), [
      { level: 'error', message: /has roles/ },
      { level: 'error', message: /lacks its audience mapper/ },
    ])
  }
  const protocolMappers = [mapper('oidc-admin-api-audience-mapper', {})]
  t.same(await damage(saveJson({ ...base, clientScopes: [{ ...scope, protocolMappers }] })), [])
})

t.test('a server that needs the client scope kc-admin-api is asked for it', async (t) => {
  const json = withReader({
    ...base,
    attributes: { CreateDefaultClientScopes: 'true' },
    clientScopes: [{ name: 'kc-admin-api', protocol: 'openid-connect' }],
  })
  Object.assign(json.clients.at(-1), {
    defaultClientScopes: ['basic', 'roles'],
    optionalClientScopes: ['kc-admin-api'],
  })
  const realm = await createRealm(t, json)
  // No such server can be had yet, so a proxy refuses as Keycloak's release notes describe.
  const refuses = ({ url, headers }) =>
    url.startsWith('/admin') &&
    !decodeJwt(headers.authorization.slice(7)).scope.includes('kc-admin-api')
  const proxy = await startCountingProxy(keycloakUrl, { refuses })
  t.teardown(proxy.close)
  const url = realm.issuer.replace(keycloakUrl, proxy.url)
  t.match(await exportOf(url, readerEnv(url)), '"SUPER_ADMIN"')
  const [{ id }] = await realm.admin(
    'GET',
    `/clients/${await realm.clientId('reader')}/optional-client-scopes`,
  )
  await realm.admin('DELETE', `/client-scopes/${id}`)
  t.match(await realmgate(['export', '--realm', url], { env: readerEnv(url) }), {
    code: 2,
    stderr: 'needs the client scope kc-admin-api',
  })
})

t.test("a role that only the reader's own client could carry is unmapped", async (t) => {
  const json = withReader({
    ...base,
    roles: { ...base.roles, client: { 'demo-api': [{ name: 'use' }] } },
    users: [person('ann', { realmRoles: ['ADMIN'] })],
    clients: [passwordClient('web', { fullScopeAllowed: false }), base.clients[1]],
    scopeMappings: [{ client: 'web', roles: ['USER', 'SUPER_ADMIN'] }],
  })
  const realm = await createRealm(t, json)
  const app = await guardedApp(t, realm.options, (app) =>
    app.get('/', { config: { access: { role: 'ADMIN' } } }, handler),
  )
  t.equal(
    await outcome(app, '/', await realm.token('ann', { client_id: 'web' })),
    '403 role_missing',
  )
  t.match(await codesOf(realm.issuer, envOf(realm)), ['error role_unmapped'])
})

t.test('a short key is found wherever Keycloak reads one', async (t) => {
  const { privateKey: key } = generateKeyPairSync('rsa', { modulusLength: 1024 })
  const [pkcs1, pkcs8] = ['pkcs1', 'pkcs8'].map((type) =>
    key.export({ type, format: 'der' }).toString('base64'),
  )
  for (const more of [
    { privateKey: pkcs1, components: { [KEY_PROVIDERS]: [] } },
    {
      components: {
        [KEY_PROVIDERS]: [
          { name: 'own', providerId: 'rsa', config: { priority: ['100'], privateKey: [pkcs8] } },
        ],
      },
    },
  ]) {
    const json = withReader({ ...base, users: [person('ann')], ...more })
    const realm = await createRealm(t, json)
    const signature = (await realm.token('ann', { client_id: 'web' })).split('.')[2]
    t.equal(Buffer.from(signature, 'base64url').length * 8, 1024)
    for (const source of [realm.issuer, saveJson(json)]) {
      t.match(await codesOf(source, envOf(realm)), ['error key_too_short'])
    }
  }
})

t.test(
  'check and Keycloak agree on a file without roles, and on one that lacks a flow',
  async (t) => {
    const flows = [
      {
        alias: 'browser',
        providerId: 'basic-flow',
        topLevel: true,
        builtIn: true,
        authenticationExecutions: [],
      },
    ]
    const withoutRoles = {
      ...base,
      roles: undefined,
      keycloakVersion: '26.2.5',
      defaultRole: { name: 'all' },
      authenticationFlows: flows,
    }
    const { env } = await createRealm(t, withoutRoles)
    t.notMatch((await codesOf(saveJson(withoutRoles), env)).join(), 'import_refused')
    for (const more of [
      { browserFlow: 'lost' },
      { directGrantFlow: 'lost', authenticationFlows: flows },
      { identityProviders: [{ alias: 'p', providerId: 'oidc', postBrokerLoginFlowAlias: 'lost' }] },
      { clients: [{ clientId: 'c', authenticationFlowBindingOverrides: { browser: 'lost' } }] },
    ]) {
      await t.rejects(admin('POST', '', { ...base, ...more }), / [45]00 /)
      t.match((await codesOf(saveJson({ ...base, ...more }), env)).join(), 'error import_refused')
    }
  },
)

t.test('the reader needs no full scope, and may be allowed only Basic', async (t) => {
  const json = withReader(base)
  Object.assign(json.clients.at(-1), {
    fullScopeAllowed: false,
    attributes: { 'client.secret.authentication.allowed.method': 'client_secret_basic' },
  })
  const realm = await createRealm(t, {
    ...json,
    clientScopeMappings: { 'realm-management': [{ client: 'reader', roles: VIEW_ROLES }] },
  })
  await t.rejects(serviceToken(realm.issuer, 'reader'), /unauthorized_client/)
  t.strictSame(await codesOf(realm.issuer, envOf(realm)), ['warning password_grant'])
})

// No such server can be had yet, so a proxy changes the responses as Keycloak's release notes describe.
t.test("the nightly job passes on Keycloak 26.8's responses", async (t) => {
  const job = {
    clientId: 'job',
    standardFlowEnabled: false,
    serviceAccountsEnabled: true,
    protocolMappers: [audienceMapper],
  }
  const json = withReader({
    ...base,
    clients: [
      { ...job, clientId: 'web', standardFlowEnabled: true, serviceAccountsEnabled: false },
      job,
      base.clients[1],
    ],
    identityProviders: [{ alias: 'partner', providerId: 'oidc' }],
    organizationsEnabled: true,
    organizations: [
      {
        name: 'acme',
        alias: 'acme',
        domains: [{ name: 'acme.test' }],
        identityProviders: [{ alias: 'partner' }],
      },
    ],
  })
  const realm = await createRealm(t, json)
  const scope = {
    id: 'admin-scope',
    name: 'kc-admin-api',
    protocol: 'openid-connect',
    protocolMappers: [mapper('oidc-admin-api-audience-mapper', {})],
  }
  const [{ id: profileId }] = await realm
    .admin('GET', '/client-scopes')
    .then((all) => all.filter(({ name }) => name === 'profile'))
  const newDomain = (domain) => ({
    ...domain,
    autoRedirect: true,
    identityProviderAlias: 'partner',
  })
  const changes = {
    clients: (list) =>
      list.map((client) => ({
        ...client,
        secret: client.secret && '**********',
        optionalClientScopes: [...client.optionalClientScopes, scope.name],
      })),
    'client-scopes': (list) => [...list, { ...scope, id: profileId }],
    organizations: (list) =>
      list.map((each) => ({ ...each, domains: each.domains.map(newDomain) })),
    instances: (list) =>
      list.map(({ organizationId, ...each }) => ({
        ...each,
        organizationLinks: [{ organizationId, autoMembership: true }],
      })),
  }
  const proxy = await startCountingProxy(keycloakUrl, {
    rewrite(path, body) {
      const change = changes[/([^/]+)\?/.exec(path)?.[1]]
      return change ? JSON.stringify(change(JSON.parse(body))) : body
    },
  })
  t.teardown(proxy.close)
  const url = realm.issuer.replace(keycloakUrl, proxy.url)
  const env = { ...realm.env, ...readerEnv(url) }
  const app = saveApp({}, "{ '/': { role: 'USER' }, '/acme': { organization: { alias: 'acme' } } }")
  const from267 = saveText(
    (await realmgate(['export', '--realm', realm.issuer], { env: envOf(realm) })).stdout,
  )
  const strictly = (...args) => realmgateJson([...args, '--app', app, '--strict'], { env })
  t.match(await strictly('diff', from267, url), { exit: 0, changes: { length: 0 } })
  t.match(await strictly('check', '--realm', url), { exit: 0, problems: { length: 0 } })

  const from268 = {
    ...json,
    realm: realm.name,
    keycloakVersion: '26.8.2',
    identityProviders: changes.instances(json.identityProviders),
    organizations: changes.organizations(json.organizations),
  }
  t.match(await strictly('check', '--realm', saveJson(from268)), { exit: 0 })
  const path = `/clients/${await realm.clientId('demo-api')}`
  for (const change of [
    () => realm.admin('PUT', path, { enabled: false }),
    () => realm.admin('DELETE', path),
  ]) {
    await change()
    t.match((await strictly('check', '--realm', url)).problems, [
      { level: 'error', code: 'audience_client_missing' },
    ])
  }
})
