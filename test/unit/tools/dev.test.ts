// `dev`, and `--routes` in `serve` and the tools.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { until } from '../../support/app.js'
import { CLI, realmgate, run, saveJson, startServer } from '../../support/cli.js'
import { roles, startRealm } from '../../support/issuer.js'
import { kitRealm } from '../../support/kit-realm.js'

const IMPORTS = `import realmgate, { requireRole } from '${pathToFileURL('dist/index.js')}'\n`

function saveModule(source, name = 'module.mjs') {
  const file = join(createTempFolder(), name)
  writeFileSync(file, name.endsWith('.mjs') ? IMPORTS + source : source)
  return file
}

async function dev(t, args, options) {
  const server = await startServer(t, [process.execPath, CLI, 'dev', ...args], {
    ...options,
    env: { PORT: '0', ...options?.env },
  })
  await until(() => server.seen.stdout.includes('Bearer $TOKEN'))
  const lines = server.seen.stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
  return { ...server, paste: async () => (await run(['sh', '-c', lines.join('\n')])).stdout }
}

t.test(
  'realmgate dev says what it is, stays on loopback, and prints lines that work',
  async (t) => {
    const server = await startServer(t, [process.execPath, CLI, 'dev'], {
      env: { PORT: '0', HOST: '0.0.0.0', KEYCLOAK_ISSUER: 'https://id.example/realms/real' },
    })
    await until(() => server.seen.stdout.includes('/super-admin/something'))
    t.match(server.url, 'http://127.0.0.1:')
    t.match(server.seen.stdout, 'TEST ISSUER. This is not Keycloak')
    const lines = server.seen.stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
    t.match(
      (await run(['sh', '-c', lines.join('\n')])).stdout,
      /^Something!Something from admin!\{.*role_missing/,
    )
  },
)

t.test("dev runs an app on a production realm, and hides production's variables", async (t) => {
  const cwd = createTempFolder()
  writeFileSync(
    join(cwd, '.env'),
    'REDIS_URL=redis://redis.example\nOWN=kept\nKEYCLOAK_URL=https://id.example',
  )
  const app = saveModule(`export default async function (app) {
    const { KEYCLOAK_ISSUER: issuer, KEYCLOAK_AUDIENCE: audience, KEYCLOAK_CLIENT_SECRET: clientSecret } = process.env
    await app.register(realmgate, { issuer, audience, introspection: { clientId: audience, clientSecret }, watch: true })
    app.get('/env', { config: { access: { introspect: true } } }, async () => process.env)
  }`)
  const json = kitRealm()
  json.users.unshift({ username: "o'brien $(echo x)\u001b[2J", enabled: true })
  const env = {
    KEYCLOAK_ISSUER: 'https://id.example/realms/kit',
    KEYCLOAK_AUDIENCE: 'other',
    KEYCLOAK_CLIENT_SECRET: 'real',
    KEYCLOAK_CLIENT_KEY_FILE: '/run/key',
    HOST: '0.0.0.0',
    PUBLIC_URL: 'https://shop.example',
  }
  const server = await dev(t, ['--app', app, '--realm', saveJson(json)], { cwd, env })
  t.match(JSON.parse(await server.paste()), {
    KEYCLOAK_ISSUER: /^http:\/\/localhost:\d+\/realms\/kit$/,
    KEYCLOAK_AUDIENCE: /^orders$/,
    KEYCLOAK_CLIENT_SECRET: 'orders-secret',
    KEYCLOAK_WATCH: 'true',
    KEYCLOAK_CLIENT_KEY_FILE: /^$/,
    KEYCLOAK_URL: /^$/,
    REDIS_URL: /^$/,
    OWN: 'kept',
    PUBLIC_URL: 'http://localhost:',
  })
  t.match(server.url, '127.0.0.1')
  t.match(server.seen.stdout, /ann +ADMIN, USER\n.*sam +USER, STAFF/)
  t.match(server.seen.stdout, /Ignored .*REDIS_URL/)
  t.notMatch(server.seen.stdout, '\u001b')
  t.equal((await server.kill('SIGINT')).code, 0)
})

const ROUTES = saveModule(`export const rules = [{ path: '/**', access: { role: 'USER' } }]
  export default async function (app) {
    app.addHook('onRequest', async (request, reply) => void reply.header('x-own', '1'))
    app.get('/orders', { preHandler: requireRole('ADMIN') }, async () => process.env.OWN ?? 'orders')
    app.get('/:page', async () => 'page')
  }`)

t.test("serve puts a module's routes in the service, and keeps its own open", async (t) => {
  const realm = await startRealm(t)
  const cwd = createTempFolder()
  writeFileSync(
    join(cwd, '.env'),
    `KEYCLOAK_ISSUER=${realm.url}\nKEYCLOAK_AUDIENCE=api\nOWN=from .env`,
  )
  const server = await startServer(t, [process.execPath, CLI, 'serve', '--routes', ROUTES], {
    cwd,
    env: { PORT: '0' },
  })
  await server.ready()
  const [admin, user] = [
    await realm.token(roles('ADMIN', 'USER')),
    await realm.token(roles('USER')),
  ]
  t.equal(await (await server.get('/orders', admin)).text(), 'from .env')
  t.same(
    [
      await server.outcome('/orders', user),
      await server.outcome('/something'),
      await server.outcome('/a/b', user),
    ],
    ['403 role_missing', '401 token_missing', '404 undefined'],
  )
  t.equal((await server.get('/health/live')).headers.get('x-own'), null)
  t.same(Object.keys((await (await server.get('/docs/json')).json()).paths), [
    '/orders',
    '/{page}',
    '/health/live',
    '/health/ready',
  ])
  t.match(await server.kill('SIGTERM'), { code: 0, stdout: 'Shutting down' })
})

t.test('dev and the tools take --routes too', async (t) => {
  const realmFile = saveJson(kitRealm())
  const server = await dev(t, ['--routes', ROUTES, '--realm', realmFile])
  t.match(await server.paste(), 'role_missing', 'the public client has only USER in its scope')
  t.match(
    await (await server.get('/docs/static/swagger-initializer.js')).text(),
    '"clientId":"x-spa"',
  )

  const listed = await realmgate(['routes', '--routes', ROUTES])
  t.match(listed, { code: 0, stdout: /\/orders +role ADMIN and role USER/, stderr: /^$/ })
  const typo = saveModule(
    `export default async (app) => void app.get('/', { preHandler: requireRole('ADMNI') }, () => '')`,
  )
  t.match(
    await realmgate(['check', '--routes', typo, '--realm', realmFile, '--audience', 'orders']),
    { code: 1, stdout: 'needs the role "ADMNI"' },
  )
  const closedDocs = saveModule(
    `module.exports = (app, _options, done) => (app.get('/', () => ''), done())
    module.exports.rules = [{ path: '/docs/**', access: { role: 'DEV' } }]`,
    'routes.cjs',
  )
  t.match((await realmgate(['routes', '--routes', closedDocs])).stdout, /\/docs\/json +role DEV/)
})

t.test('dev makes up users for a file without any, and warns of a misspelled role', async (t) => {
  const routes = saveModule(`export default async function (app) {
    app.get('/a', { preHandler: requireRole('USER') }, async ({ principal }) => principal.username)
    app.get('/b', { preHandler: requireRole('ADMNI') }, async () => '')
  }`)
  const json = kitRealm()
  json.users = json.users.filter(({ serviceAccountClientId }) => serviceAccountClientId)
  const server = await dev(t, [
    '--routes',
    routes,
    '--realm',
    saveJson({ ...json, organizations: [] }),
  ])
  t.match(server.seen.stdout, /admin +ADMIN.*these are made up/s)
  t.match(await server.paste(), /^\w+$/, 'the printed user may call the printed route')
  t.match(await until(() => server.seen.stderr), /^warning: .*"ADMNI".*role_unknown/m)
})

t.test('a module that cannot serve exits with one line', async (t) => {
  const env = { KEYCLOAK_ISSUER: (await startRealm(t)).url, KEYCLOAK_AUDIENCE: 'api', PORT: '0' }
  const plugin = (body) => `export default async (app) => { ${body} }`
  const withRules = (rules) => `export const rules = ${rules}\n${plugin("app.get('/a', () => '')")}`
  const cases = [
    ['export default {', 2, /did not start: Unexpected end/],
    ["import 'not-installed'", 2, /Cannot find package 'not-installed'/],
    ["throw new Error('one\\ntwo')", 2, /did not start: one two/],
    [
      'export const routes = 1',
      2,
      /has no default export. It exports \["routes"\]. It must export a Fastify plugin/,
    ],
    [plugin("throw new Error('no database')"), 2, /did not start: no database/],
    [`export const Rules = []\n${plugin('')}`, 2, /rename its export "Rules"/],
    [plugin(''), 2, /declares no route.*--app/],
    [withRules('{}'), 2, /"rules" must be a list/],
    [withRules("[{ path: '/a', access: { roel: 'A' } }]"), 2, /rules\[0\].*unknown field "roel"/],
    [withRules("[{ path: '/amdin/**', access: { role: 'A' } }]"), 1, /\/amdin.*matches no route/],
    [plugin("app.get('/docs/:id', () => '')"), 1, /under \/docs/],
  ]
  for (const [source, code, message] of cases) {
    const result = await realmgate(['serve', '--routes', saveModule(source)], {
      env,
      ownProcess: true,
    })
    t.match(result, { code, stderr: message }, source)
    t.match(result.stderr, /^realmgate: .*\n$/)
  }
  t.match(await realmgate(['serve', '--routes', 'none.js'], { env }), {
    code: 2,
    stderr: 'does not exist',
  })
})

t.test('dev says why it cannot run an app', async (t) => {
  const elsewhere = (await startRealm(t)).url
  const fixed = saveModule(
    `export default (app) => app.register(realmgate, { issuer: '${elsewhere}', audience: 'api' })`,
  )
  const notReturned =
    saveModule(`import Fastify from '${pathToFileURL('node_modules/fastify/fastify.js')}'
    export default async () => void (await Fastify().register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'api' }))`)
  for (const [args, message] of [
    [['--app', fixed], /trusts .*read the issuer from process.env.KEYCLOAK_ISSUER/],
    [['--app', saveModule('export default async () => {}')], /does not register/],
    [['--app', notReturned], /must return the Fastify instance/],
    [['--app', fixed, '--routes', fixed], /Give only one/],
    [['--realm', saveJson({ realm: 'empty' })], /puts an audience/],
    [['--realm', 'none.json'], /does not exist/],
  ]) {
    t.match(await realmgate(['dev', ...args], { env: { PORT: '0' }, ownProcess: true }), {
      code: 2,
      stderr: message,
    })
  }
})
