import { readFileSync } from 'node:fs'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { startTestIssuer } from '../../../src/testing/index.js'
import { DEMO_REALM, realmgate, realmgateJson, saveJson } from '../../support/cli.js'
import { makeKey, startRealm } from '../../support/issuer.js'
import { passwordClient, withApiClient } from '../../support/realms.js'

const demo = JSON.parse(readFileSync(DEMO_REALM, 'utf8'))
const env = { KEYCLOAK_AUDIENCE: 'demo-api' }
const codes = ({ problems }) => problems.map(({ level, code }) => `${level} ${code}`)

t.test('each command has --help', async (t) => {
  for (const name of ['serve', 'dev', 'explain', 'routes', 'check', 'token']) {
    t.match(await realmgate([name, '--help']), { code: 0, stdout: `Usage: realmgate ${name}` })
  }
})

t.test('check passes our realm with a warning, which --strict makes a finding', async (t) => {
  const report = await realmgateJson(['check', '--realm', DEMO_REALM], { env })
  t.strictSame([report.exit, codes(report)], [0, ['warning password_grant']])
  t.equal((await realmgate(['check', '--realm', DEMO_REALM, '--strict'], { env })).code, 1)
  t.match(await realmgate(['check', '--realm', DEMO_REALM]), {
    code: 2,
    stderr: /KEYCLOAK_AUDIENCE is required/,
  })
})

t.test('check warns of each risk, and prints no secret', async (t) => {
  const risky = {
    ...demo,
    users: demo.users.slice(0, 4),
    scopeMappings: [],
    clientScopeMappings: {},
    registrationAllowed: true,
    accessTokenLifespan: 86400,
    groups: [{ name: 'all', realmRoles: ['ADMIN'] }],
    defaultGroups: ['/all'],
    clients: [
      passwordClient('demo-cli', {
        standardFlowEnabled: true,
        implicitFlowEnabled: true,
        redirectUris: ['https://app.example/*'],
      }),
    ],
    components: { 'org.keycloak.keys.KeyProvider': [{ config: { privateKey: ['MIIEhidden'] } }] },
  }
  const report = await realmgateJson(['check', '--realm', saveJson(withApiClient(risky))], { env })
  const expected = [
    'password_grant',
    'implicit_grant',
    'wildcard_redirect',
    'pkce_missing',
    'long_token_lifetime',
    'elevated_default_role',
    'open_registration',
    'private_keys',
  ]
  t.strictSame([report.exit, codes(report)], [0, expected.map((code) => `warning ${code}`)])
  t.notMatch(JSON.stringify(report), 'hidden')
  const masked = {
    ...demo,
    defaultRoles: ['USER'],
    components: { 'org.keycloak.keys.KeyProvider': [{ config: { privateKey: ['**********'] } }] },
  }
  t.strictSame(codes(await realmgateJson(['check', '--realm', saveJson(masked)], { env })), [
    'warning password_grant',
  ])
})

t.test('check finds what is wrong with a live server', async (t) => {
  const realm = await startRealm(t)
  const check = (...flags) => realmgateJson(['check', '--audience', 'api', ...flags])
  t.strictSame(codes(await check('--issuer', realm.url)), [])
  t.strictSame(codes(await check('--issuer', realm.url.replace('http:', 'https:'))), [
    'error tls_failed',
  ])
  t.strictSame(
    codes(await check('--issuer', 'http://id.example/realms/test', '--internal-url', realm.url)),
    ['warning tls_missing', 'warning hostname_not_fixed'],
  )
  realm.jwks = [makeKey('RS256', 1024).jwk]
  realm.server.date = new Date(Date.now() - 600_000)
  t.match(await check('--issuer', realm.url), {
    exit: 1,
    problems: [
      { code: 'keys_unusable' },
      { code: 'clock_drift', level: 'error', message: /s behind/ },
    ],
  })
})

t.test(
  '--app takes a plugin or a builder, finds the plugin in any scope, and contacts nobody',
  async (t) => {
    const realm = await startRealm(t)
    const head = `import Fastify from '${pathToFileURL('node_modules/fastify/fastify.js')}'
    import realmgate, { requireRole } from '${pathToFileURL('dist/index.js')}'
    const api = (rules) => async (app) => {
      await app.register(realmgate, { issuer: '${realm.url}', audience: 'demo-api', rules })
      app.get('/a', { preHandler: requireRole('ADMN') }, async () => '').get('/b', { config: { access: { check: () => true } } }, async () => '')
    }\n`
    const shapes = [
      'api()',
      'async (app, options) => { await app.register(api()) }',
      '() => Fastify().register(api())',
      'async (options) => Fastify(options).register(api())',
      'Fastify().register(api())',
    ]
    const files = {
      'broken.mjs': `${head}export default api([{ path: '/c', access: 'deny' }])`,
      'noisy.mjs': `${head}console.log('noise'); setInterval(() => {}, 1000); export default () => Fastify({ logger: true }).register(api())`,
      'none.mjs': 'export default 1',
      'bare.mjs': 'export default async (app) => {}',
    }
    const cwd = t.testdir({
      ...files,
      ...Object.fromEntries(
        shapes.map((shape, index) => [`${index}.mjs`, `${head}export default ${shape}`]),
      ),
    })
    for (const index of shapes.keys()) {
      const { routes } = await realmgateJson(['routes', '--app', `${index}.mjs`], { cwd })
      t.match(
        routes,
        [
          {
            method: 'GET',
            path: '/a',
            access: 'role ADMN',
            conditional: false,
            sources: ['guard'],
          },
          {},
          { path: '/b', conditional: true },
        ],
        shapes[index],
      )
    }
    t.match(await realmgateJson(['routes', '--app', 'noisy.mjs'], { cwd, ownProcess: true }), {
      exit: 0,
      routes: [{ path: '/a' }],
    })
    t.match(await realmgateJson(['check', '--app', '0.mjs', '--realm', DEMO_REALM], { cwd }), {
      exit: 1,
      problems: [
        { code: 'role_unknown', message: /GET \/a .*"ADMN"/, fix: /Did you mean "ADMIN"/ },
      ],
    })
    t.match(await realmgateJson(['check', '--app', 'broken.mjs', '--realm', DEMO_REALM], { cwd }), {
      exit: 1,
      problems: [{ code: 'boot_failed', fix: /matches no route/ }],
    })
    for (const [file, stderr] of [
      ['none.mjs', /its export must be/],
      ['bare.mjs', /does not register/],
      ['absent.mjs', /does not exist/],
    ]) {
      t.match(await realmgate(['routes', '--app', file], { cwd }), { code: 2, stderr })
    }
    t.match(await realmgate(['routes', '--app', '0.mjs', '--audience', 'other'], { cwd }), {
      code: 2,
      stderr: /--audience has no effect/,
    })
    t.equal(
      (
        await realmgate(
          ['routes', '--app', '0.mjs', '--audience', 'demo-api', '--issuer', realm.url],
          { cwd },
        )
      ).code,
      0,
    )
    t.same(realm.server.calls, [])
  },
)

t.test('the table stays short for many users, and --user finds one', async (t) => {
  const users = Array.from({ length: 5000 }, (_, index) => ({
    username: `person-${index}\x1b`,
    enabled: true,
    realmRoles: [index % 2 ? 'USER' : 'ADMIN', `own-${index}`],
  }))
  const args = ['routes', '--realm', saveJson({ ...demo, users })]
  const { stdout } = await realmgate(args, { env })
  t.match(stdout, /person-0\\u001b, .* and 2,49\d more .* 200 +200 +200 +403/)
  t.ok(stdout.split('\n').length < 40 && !stdout.includes('\x1b'))
  t.match((await realmgateJson([...args, '--user', 'person-7\x1b'], { env })).callers, {
    length: 1,
    0: {
      names: ['person-7\x1b'],
      statuses: { 'GET /user/something': 200, 'GET /admin/something': 403 },
    },
  })
})

t.test(
  'token works on the dev issuer, and sends no password in the clear to another machine',
  async (t) => {
    const issuer = await startTestIssuer({ realmFile: DEMO_REALM })
    t.teardown(issuer.close)
    t.match(await realmgate(['token', 'admin', '--issuer', issuer.url]), {
      code: 0,
      stdout: /^eyJ[\w.-]+\n$/,
    })
    t.match(
      await realmgateJson(['token', 'admin', '--issuer', issuer.url], {
        env: { REALMGATE_PASSWORD: 'user' },
      }),
      {
        exit: 1,
        error: 'invalid_grant',
      },
    )
    t.match(await realmgate(['token', 'admin', '--issuer', issuer.url, '--ask']), {
      code: 2,
      stderr: /no terminal/,
    })
    t.match(await realmgate(['token', 'admin', '--issuer', 'http://id.example/realms/demo']), {
      code: 2,
      stderr: /plain HTTP/,
    })
  },
)

t.test('check --app reports what stops the boot, with a realm file and without', async (t) => {
  const realm = await startRealm(t)
  const source = `import realmgate from '${pathToFileURL('dist/index.js')}'
    export default async function (app) {
      const rules = [{ path: '/**', access: 'public' }, { path: '/api/*', access: 'authenticated' }]
      await app.register(realmgate, { issuer: '${realm.url}', audience: 'demo-api', rules })
      app.get('/api/orders', async () => '').get('/api/orders/:id', async () => '')
    }`
  const app = `${t.testdir({ 'app.mjs': source })}/app.mjs`
  const problem = { level: 'error', code: 'boot_failed', fix: /\/api\/orders\/:id.*'\/api\/\*\*'/ }
  for (const flags of [[], ['--realm', DEMO_REALM]]) {
    t.match(await realmgateJson(['check', '--app', app, ...flags]), {
      exit: 1,
      problems: [problem],
    })
  }
})

t.test(
  'on a Node that cannot require an ES module, it names the versions that it needs',
  async (t) => {
    const result = await realmgate(['routes'], {
      ownProcess: true,
      env: { NODE_OPTIONS: '--no-experimental-require-module' },
    })
    t.match(result, {
      code: 2,
      stderr: /^realmgate: this needs Node\.js 20\.19, 22\.12 or newer[^\n]*\n$/m,
    })
  },
)
