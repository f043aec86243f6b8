// routes(), OpenAPI and the command line all list what is enforced.
import { writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import swagger from '@fastify/swagger'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { ask, bareApp, handler } from '../../support/app.js'
import { DEMO_REALM, realmgate as run, realmgateJson } from '../../support/cli.js'

const urlOf = (path) => pathToFileURL(resolve(path)).href
const folder = t.testdir({
  'package.json': '{ "type": "module" }',
  routes: {
    admin: {
      'autohooks.js': `import { requireRole } from '${urlOf('dist/index.js')}'
        export default async (app) => void app.addHook('preHandler', requireRole('ADMIN'))`,
      'users.js': `export default async (app) => void app.get('/users', async () => '')`,
    },
  },
})
const appFile = join(createTempFolder(), 'app.mjs')
writeFileSync(
  appFile,
  `import autoload from '${urlOf('node_modules/@fastify/autoload/index.js')}'
  import realmgate from '${urlOf('dist/index.js')}'
  export default async function (app, _options) {
    await app.register(realmgate, { issuer: 'http://keycloak.test/realms/demo', audience: 'demo-api', fetch: () => Promise.reject(new Error('none')) })
    await app.register(autoload, { dir: ${JSON.stringify(join(folder, 'routes'))}, autoHooks: true })
    const declare = (constraints, access) => app.post('/items', { constraints, config: { access } }, async () => '')
    declare({}, 'public')
    declare({ host: /^admin\\./ }, { role: 'SUPER_ADMIN' })
    declare({ version: '2.0.0' }, { role: 'ADMIN' })
  }`,
)
const { default: plugin } = await import(pathToFileURL(appFile).href)

async function start(t, options = { openapi: {} }, declare = () => {}) {
  const app = bareApp(t)
  await app.register(swagger, options)
  await plugin(app)
  declare(app)
  return app.ready()
}

t.test("a folder's guard is in all three lists", async (t) => {
  const app = await start(t)
  const access = { role: 'ADMIN' }
  t.has(
    app.realmgate.routes().find(({ path }) => path === '/admin/users'),
    { access: [access], sources: [{ from: 'default' }, { from: 'guard', access }] },
  )
  t.match(app.swagger().paths['/admin/users'].get, {
    'x-required-roles': ['ADMIN'],
    description: 'role ADMIN',
    responses: { 403: Object },
  })
  const { routes } = await realmgateJson(['routes', '--app', appFile])
  t.has(
    routes.find(({ path }) => path === '/admin/users'),
    { access: 'role ADMIN' },
  )
})

t.test('routes that differ by version or host are told apart', async (t) => {
  const app = await start(t)
  t.same(
    app.realmgate
      .routes()
      .filter(({ path }) => path === '/items')
      .map(({ constraints, access }) => [constraints, access]),
    [
      [undefined, 'public'],
      [{ host: /^admin\./ }, [{ role: 'SUPER_ADMIN' }]],
      [{ version: '2.0.0' }, [{ role: 'ADMIN' }]],
    ],
  )
  t.match(
    app.swagger().paths['/items'].post.description,
    /`public`.*host \/\^admin.*SUPER_ADMIN.*version 2.0.0`: `role ADMIN`/s,
  )

  const args = ['routes', '--app', appFile, '--realm', DEMO_REALM, '--user', 'admin']
  const { routes, callers } = await realmgateJson(args)
  t.has(routes.slice(-2), [
    { constraints: { host: '/^admin\\./' } },
    { constraints: { version: '2.0.0' } },
  ])
  t.has(callers[0].statuses, {
    'POST /items': 200,
    'POST /items (host /^admin\\./)': 403,
    'POST /items (version 2.0.0)': 200,
  })
  t.match((await run(args)).stdout, /\/items \(version 2.0.0\) +role ADMIN/)

  const explain = (route) => run(['explain', 'junk', '--app', appFile, '--route', route, '--json'])
  t.match(await explain('POST /items'), {
    code: 2,
    stderr: /Name one of "POST \/items \(no constraints\)"/,
  })
  t.match((await explain('POST /items (version 2.0.0)')).stdout, '"POST /items (version 2.0.0)"')
  t.match((await explain('POST https://admin.example/items')).stdout, '"POST /items (host')
})

t.test("OpenAPI describes the app's own error body, where it has one", async (t) => {
  const own = { type: 'object', properties: { message: { type: 'string' } } }
  for (const [options, schemaOf] of [
    [{ openapi: {} }, ({ content }) => content['application/json'].schema],
    [{}, ({ schema }) => schema],
  ]) {
    const app = await start(t, options, (app) => {
      for (const status of ['4xx', 'default', '404']) {
        app.get(
          `/${status}`,
          { config: { access: { role: 'ADMIN' } }, schema: { response: { [status]: own } } },
          handler,
        )
      }
    })
    for (const path of ['/4xx', '/default', '/404']) {
      const sent = Object.keys((await ask(app, path)).json()).sort()
      const { responses } = app.swagger().paths[path].get
      t.same(
        [401, 403].map((status) => Object.keys(schemaOf(responses[status]).properties).sort()),
        [sent, sent],
        path,
      )
    }
  }
})
