import { pathToFileURL } from 'node:url'
import t from 'tap'
import { Equivalence } from '../../../src/tools/analysis/user-equivalence.js'
import { loadRealm } from '../../../src/realm/model/model.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { watchWarnings } from '../../support/app.js'
import {
  DEMO_REALM,
  realmgate,
  realmgateJson,
  saveApp,
  saveJson,
  saveText,
} from '../../support/cli.js'
import { randomRealm } from '../../support/random-realm.js'
import { audienceMapper, mapper, person, withApiClient } from '../../support/realms.js'

const env = { KEYCLOAK_ISSUER: 'http://localhost/realms/file', KEYCLOAK_AUDIENCE: 'demo-api' }
const web = { clientId: 'web', protocolMappers: [audienceMapper] }
const base = {
  realm: 'file',
  enabled: true,
  roles: { realm: ['USER', 'ADMIN', 'SUPER_ADMIN'].map((name) => ({ name })) },
  users: [person('ann', { realmRoles: ['USER'] })],
  clients: [web],
}
const run = (command, change, ...flags) =>
  realmgateJson([command, '--realm', saveJson(withApiClient({ ...base, ...change })), ...flags], {
    env,
  })
const found = async (...call) =>
  (await run('check', ...call)).problems.map(({ level, code }) => `${level} ${code}`)

t.test('check finds that no user would be accepted, though some token would', async (t) => {
  const byRole = {
    roles: { ...base.roles, client: { 'demo-api': [{ name: 'reader' }] } },
    clients: [{ clientId: 'web' }, { clientId: 'demo-api', bearerOnly: true }],
  }
  const jobOnly = {
    clients: [
      { clientId: 'web' },
      { ...web, clientId: 'job', standardFlowEnabled: false, serviceAccountsEnabled: true },
    ],
  }
  for (const change of [byRole, jobOnly, { ...byRole, users: [] }, { ...jobOnly, users: [] }]) {
    t.same(await found(change), ['warning users_refused'])
  }
  for (const change of [
    {},
    { ...byRole, users: [person('ann', { clientRoles: { 'demo-api': ['reader'] } })] },
    { clients: jobOnly.clients.slice(1) },
  ]) {
    t.same(await found(change), [])
  }

  const exits = [[], ['--ignore', 'other,users_refused'], ['--ignore', 'other']].map((flags) =>
    run('check', jobOnly, '--strict', ...flags),
  )
  t.same(
    (await Promise.all(exits)).map(({ exit }) => exit),
    [1, 0, 1],
  )
  t.same(await found({ clients: [{ clientId: 'web' }] }, '--ignore', 'audience_missing'), [
    'error audience_missing',
  ])
})

t.test('routes says why a row is 401, and whose routes these are', async (t) => {
  const change = {
    users: [...base.users, person('gone', { enabled: false })],
    clients: [web, { clientId: 'other' }, { ...web, clientId: 'bare', defaultClientScopes: [] }],
  }
  const { callers } = await run('routes', change)
  const why = (name, client) =>
    callers.find(({ names, clients }) => names.includes(name) && clients.includes(client)).why?.code
  t.strictSame(
    [why('ann', 'web'), why('ann', 'other'), why('ann', 'bare'), why('gone', 'web')],
    [undefined, 'audience_wrong', 'claim_missing', 'no_token'],
  )
  const args = ['--realm', saveJson({ ...base, ...change })]
  t.match(
    (await realmgate(['routes', ...args], { env })).stdout,
    /WHY 401.*no_token.*401 audience_wrong through other: expected aud with "demo-api"/s,
  )
  for (const call of [['routes'], ['check', ...args], ['explain', 'junk', '--route', '/me']]) {
    t.match((await realmgate(call, { env })).stderr, /demo service.*--app/)
  }
  t.equal(
    (await realmgate(['routes', '--app', saveApp({}, "{ '/': 'public' }")], { env })).stderr,
    '',
  )
})

t.test('what we cannot run is said, and not guessed', async (t) => {
  const change = {
    clients: [{ clientId: 'web', protocolMappers: [mapper('script-audience.js', {})] }],
    clientPolicies: { policies: [{ name: 'strict', enabled: true }] },
  }
  t.same(await found(change), [
    'warning audience_missing',
    'warning beyond_model',
    'warning beyond_model',
  ])
  t.match((await run('routes', change, '--user', 'ann')).callers, [
    { statuses: { 'GET /me': 'unknown', 'GET /something': 200 } },
  ])
  t.same(
    [await found({ keycloakVersion: '27.0.0', newField: 1 }), await found({ userProfile: {} })],
    Array(2).fill(['warning import_refused']),
  )
  t.match(await realmgate(['routes', '--realm', saveJson({ ...base, newField: 1 })], { env }), {
    code: 1,
    stderr: /error: .*"newField"/,
  })

  const warnings = await watchWarnings()
  const users = [...base.users, { username: 'off' }]
  await t.rejects(
    startTestIssuer({ realmFile: saveJson({ ...base, newField: 1 }) }),
    /Keycloak would not import .*"newField"/,
  )
  const issuer = await startTestIssuer({ realmFile: saveJson({ ...base, ...change, users }) })
  t.teardown(issuer.close)
  await issuer.token({ username: 'ann' })
  await issuer.token({ username: 'ann' })
  await t.rejects(issuer.token({ username: 'off' }), /"off" cannot sign in/)
  t.match(await warnings(), { length: 1, 0: /^REALMGATE_BEYOND_MODEL/ })
})

t.test(
  'a guard that addHook gave to a folder is listed, and any other hook there is marked',
  async (t) => {
    const source = `import realmgate, { requireRole } from '${pathToFileURL('dist/index.js')}'
    export default async function (app) {
      await app.register(realmgate, { issuer: 'http://localhost/realms/demo', audience: 'demo-api' })
      app.addHook('onRequest', async () => {}).get('/plain', async () => '')
      app.register(async (folder) => folder.addHook('preHandler', requireRole('ADMIN')).get('/hooked', async () => ''))
      app.register(async (folder) => folder.addHook('onRequest', (request, reply) => requireRole('ADMIN')(request, reply)).get('/hidden', async () => ''))
    }`
    const args = [
      'routes',
      '--app',
      `${t.testdir({ 'app.mjs': source })}/app.mjs`,
      '--realm',
      DEMO_REALM,
      '--user',
      'user',
    ]
    const { routes, callers } = await realmgateJson(args)
    t.strictSame(
      routes.flatMap(({ method, access, hasHooks }) =>
        method === 'GET' ? `${access} ${hasHooks}` : [],
      ),
      ['authenticated false', 'role ADMIN false', 'authenticated true'],
    )
    t.equal(callers[0].statuses['GET /hooked'], 403)
    t.match((await realmgate(args)).stdout, /\/hidden +authenticated \(and its scope's hooks\)/)
  },
)

t.test('users who share a judgement would each have got the same', async (t) => {
  const routes =
    "{ '/a': { role: 'ADMIN' }, '/b': { anyGroup: ['/sales', 'north', 'staff'] }, '/c': { role: { client: 'demo-api', name: 'buyer' } }, '/d': { scopes: ['gated'] }, '/e': { role: 'ROLE_USER' } }"
  // With rolesFrom nothing is shared.
  const apps = [
    saveApp({}, routes),
    saveApp('{ rolesFrom: (claims) => claims.realm_access?.roles ?? [] }', routes),
  ]
  for (let seed = 100; seed < 112; seed++) {
    const json = randomRealm(seed)
    json.users = Array.from({ length: 12 }, (_, at) =>
      randomRealm(seed * 100 + at).users.slice(0, 3),
    )
      .flat()
      .map((user, at) => ({ ...user, id: undefined, username: `user-${at}`, email: undefined }))
    const [shared, apart] = await Promise.all(
      apps.map((app) =>
        realmgateJson(['routes', '--app', app, '--realm', saveJson(json)], { env }),
      ),
    )
    const essence = ({ callers }) => callers.map(({ why, ...row }) => ({ ...row, code: why?.code }))
    t.strictSame(essence(shared), essence(apart), `realm ${seed}`)
  }
})

t.test(
  'however many users there are, only as many are judged as differ in what the routes ask',
  async (t) => {
    const groups = Array.from({ length: 200 }, (_, at) => ({
      name: `group-${at}`,
      realmRoles: [`own-${at}`, at % 2 ? 'USER' : 'ADMIN'],
    }))
    const users = Array.from({ length: 2000 }, (_, at) => ({
      username: `user-${at}`,
      groups: [at % 200, (at * 7) % 199, (at * 13) % 197].map((each) => `/group-${each}`),
    }))
    const model = loadRealm(saveJson({ ...base, groups, users }), {})
    const { traitsOf } = new Equivalence(
      { realmModel: model, trustedRealm: { options: { audience: 'demo-api' } } },
      [{ requirements: [{ anyRole: ['USER', 'ADMIN'] }] }],
    ).userKeysFor(model.clients[0])
    t.equal(new Set(model.users.map(traitsOf)).size, 3)
  },
)

t.test('users who differ only in an aggregated attribute are evaluated separately', async (t) => {
  const app = saveApp({}, "{ '/': { anyGroup: ['north'] } }")
  const users = [
    { username: 'ann', enabled: true, attributes: { region: ['east'] }, groups: ['/field'] },
    { username: 'bob', enabled: true, attributes: { region: ['east'] } },
  ]
  // Keycloak reads this setting without regard to case.
  for (const aggregate of ['true', 'True']) {
    const regions = mapper('oidc-usermodel-attribute-mapper', {
      'user.attribute': 'region',
      'claim.name': 'groups',
      multivalued: 'true',
      'aggregate.attrs': aggregate,
    })
    const change = {
      users,
      groups: [{ name: 'field', attributes: { region: ['north'] } }],
      clients: [{ clientId: 'web', protocolMappers: [audienceMapper, regions] }],
    }
    const { callers } = await run('routes', change, '--app', app)
    const statusOf = (user) => callers.find(({ names }) => names.includes(user)).statuses['GET /']
    t.same([statusOf('ann'), statusOf('bob')], [200, 403], aggregate)
  }
})

t.test(
  'a service account has a subject without the basic scope, and a user does not',
  async (t) => {
    const withoutBasic = { ...web, clientId: 'other', defaultClientScopes: ['roles'] }
    const job = { ...withoutBasic, standardFlowEnabled: false, serviceAccountsEnabled: true }
    t.notMatch(`${await found({ clients: [web, job] })}`, 'subject_missing')
    t.match(`${await found({ clients: [web, withoutBasic] })}`, 'error subject_missing')
  },
)

t.test('a file for keycloak-config-cli keeps the built-in scopes, with a warning', async (t) => {
  const json = {
    ...base,
    clientScopes: [{ name: 'api', protocol: 'openid-connect' }],
    clients: [{ ...web, defaultClientScopes: ['basic', 'roles', 'api'] }],
  }
  const { problems } = await realmgateJson(
    ['check', '--realm', saveJson(withApiClient(json), 'realm.yaml')],
    {
      env,
    },
  )
  t.match(problems, { length: 1, 0: { level: 'warning', code: 'config_cli_assumed' } })
  t.match(`${await found(json)}`, 'error subject_missing', "Keycloak's own import removes them")
})

t.test('a client that authorizedParties excludes gets no advice about its audience', async (t) => {
  const args = [
    '--realm',
    saveJson(withApiClient({ ...base, clients: [web, { clientId: 'other' }] })),
    '--app',
    saveApp({ authorizedParties: ['web'] }, "{ '/': 'authenticated' }"),
  ]
  const { stdout } = await realmgate(['routes', ...args], { env })
  t.match(stdout, 'The authorizedParties option leaves out the client "other"')
  t.notMatch(stdout + (await realmgate(['check', ...args], { env })).stdout, /mapper/i)
})

t.test('YAML beyond a limit is refused by name', async (t) => {
  const anchored = saveText(
    `realm: file\nusers:\n- { username: a, realmRoles: &r [USER] }\n${'- { username: b, realmRoles: *r }\n'.repeat(10_001)}`,
  )
  t.match(await realmgate(['export', '--realm', anchored]), {
    code: 2,
    stderr: 'uses an anchor too often: the limit is 10,000',
  })
  const large = saveText(`realm: file\nusers:\n${'- username: someone\n'.repeat(630_000)}`)
  const options = { ownProcess: true, env: { NODE_OPTIONS: '--max-old-space-size=512' } }
  t.match(await realmgate(['export', '--realm', large], options), {
    code: 2,
    stderr: /too large: 12.0 MiB of YAML, and the limit/,
  })
})
