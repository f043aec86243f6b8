import t from 'tap'
import {
  realmgate,
  realmgateJson,
  saveApp,
  saveBrowserApp,
  saveJson,
  saveText,
} from '../../support/cli.js'
import { randomRealm } from '../../support/random-realm.js'
import { audienceMapper, person } from '../../support/realms.js'

const env = { KEYCLOAK_ISSUER: 'http://localhost/realms/shop' }
const exportOf = (json, flags = [], variables = {}) =>
  realmgate(['export', '--realm', saveJson(json), ...flags], { env: variables })

t.test('export gives the same bytes in whatever order a file lists things', async (t) => {
  // The order of an attribute's values matters, as does that of clients beside a scope without a protocol.
  const reversed = (key, value) =>
    Array.isArray(value) &&
    (typeof value[0] === 'object' || /Roles$|^groups$|Uris$/.test(key)) &&
    key !== 'clients'
      ? value.toReversed()
      : value
  for (let seed = 1; seed <= 10; seed++) {
    const json = randomRealm(seed)
    const { stdout } = await exportOf(json, ['--users'])
    t.equal(
      (await exportOf(JSON.parse(JSON.stringify(json, reversed)), ['--users'])).stdout,
      stdout,
    )
    t.equal(
      (await exportOf(JSON.parse(stdout), ['--users'])).stdout,
      stdout,
      'an export is its own export',
    )
  }
})

t.test('export leaves out secrets and users, and says so', async (t) => {
  const json = {
    realm: 'shop',
    smtpServer: { password: 'hidden' },
    attributes: { own: 'hidden' },
    users: [
      person('ann', {
        id: 'hidden',
        credentials: [{ type: 'password', value: 'hidden' }],
        attributes: { salary: ['hidden'] },
      }),
    ],
    clients: ['a-b', 'a.b'].map((clientId) => ({
      clientId,
      secret: 'hidden',
      attributes: { 'client.secret.rotated': 'hidden', 'saml.signing.private.key': 'hidden' },
      protocolMappers: [audienceMapper],
    })),
    identityProviders: [{ alias: 'up', providerId: 'oidc', config: { clientSecret: 'hidden' } }],
  }
  const [plain, withUsers] = [await exportOf(json), await exportOf(json, ['--users'])]
  t.notMatch(plain.stdout + withUsers.stdout, 'hidden')
  t.strictSame(
    [plain, withUsers].map(({ stdout }) => stdout.includes('"ann"')),
    [false, true],
  )
  t.notMatch(plain.stdout, '"secret"')
  t.match(plain.stderr, /leaves out users.*identity providers/)
  const fromEnv = await exportOf(json, ['--secrets-from-env'])
  t.strictSame(
    JSON.parse(fromEnv.stdout).clients.map(({ secret }) => secret),
    ['${A_B_SECRET}', '${A_B_SECRET_2}'],
  )
  t.match(fromEnv.stderr, /warning: set A_B_SECRET, A_B_SECRET_2/)
})

const ROUTES = `{
  '/a': { role: 'finance' }, '/b': { role: { client: 'demo-api', name: 'read' }, scopes: ['orders:read'] },
  '/c': { anyGroup: ['/staff/north'] }, '/d': { organization: { alias: 'acme', role: 'manager' } },
}`
const CLIENTS = [
  '--spa',
  'spa=https://spa.example',
  '--web',
  'site=https://site.example/',
  '--job',
  'job',
]
const init = (app, ...flags) => realmgate(['init', '--app', app, ...flags], { env })

t.test("init's file passes check --strict", async (t) => {
  const introspection = { clientId: 'demo-api', clientSecret: 'secret' }
  for (const [app, ...clients] of [
    [saveApp({}, "{ '/': 'authenticated' }"), '--job', 'job'],
    [saveApp({}, ROUTES), ...CLIENTS],
    [saveApp({}, "{ '/': { organization: { alias: 'acme', anyRole: ['a', 'b'] } } }"), ...CLIENTS],
    [saveApp({}, "{ '/': { acr: ['gold'], maxAgeSeconds: 300 } }"), ...CLIENTS],
    [saveApp({}, "{ '/': { scopes: ['organization:acme'] } }"), ...CLIENTS],
    [
      saveApp(
        {
          watch: true,
          introspection,
          logoutClients: ['site', 'spa'],
          resourceUrl: 'https://api.example',
        },
        ROUTES,
      ),
      ...CLIENTS,
    ],
    [
      saveApp(
        { introspection, authorizedParties: ['spa'] },
        "{ '/': { permissions: [{ resource: 'orders', scope: 'view' }] } }",
      ),
      '--spa',
      'spa=http://localhost:5173',
    ],
    [saveBrowserApp({ pushedAuthorization: true, scopes: ['extra'] })],
  ]) {
    const { code, stdout, stderr } = await init(app, ...clients)
    t.equal(code, 0, stderr)
    const { exit, problems } = await realmgateJson(
      ['check', '--strict', '--app', app, '--realm', saveText(stdout)],
      { env },
    )
    t.strictSame([exit, problems], [0, []])
  }
})

t.test('init writes a secret only as a placeholder, and only when asked', async (t) => {
  const app = saveApp({}, ROUTES)
  const plain = await init(app, '--job', 'job')
  t.notMatch(plain.stdout, '"secret"')
  t.match(plain.stderr, /Keycloak generates the secrets of \["job"\]/)
  t.match(
    (await init(app, '--job', 'job', '--secrets-from-env')).stdout,
    '"secret": "${JOB_SECRET}"',
  )
})

t.test('init refuses what would give an unsafe or useless realm', async (t) => {
  const app = saveApp({ authorizedParties: ['web'] }, ROUTES)
  for (const [flags, stderr] of [
    [[], 'name the clients'],
    [['--spa', 'web'], 'exact address'],
    [['--spa', 'web=https://*.example'], 'exact address'],
    [['--web', 'web=http://site.example'], 'must use HTTPS'],
    [['--job', 'web', '--job', 'web'], 'named twice'],
    [['--job', 'account'], "Keycloak's own clients"],
    [['--job', 'other'], 'authorizedParties'],
  ]) {
    t.match(await init(app, ...flags), { code: 2, stdout: /^$/, stderr })
  }
  t.match(await realmgate(['init', '--app', app, '--job', 'web']), {
    code: 2,
    stderr: 'pass --issuer',
  })
})

t.test('init names the realm after an issuer whose path a proxy has shortened', async (t) => {
  const app = saveApp({}, "{ '/': 'authenticated' }")
  const { stdout } = await realmgate(['init', '--app', app, '--job', 'job'], {
    env: { KEYCLOAK_ISSUER: 'http://localhost/shop' },
  })
  t.match(stdout, '"realm": "shop"')
})
