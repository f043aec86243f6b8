// The commands load a project as it is written, and `dev` reloads it.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { until } from '../../support/app.js'
import { CLI, realmgate, run, saveJson, startServer } from '../../support/cli.js'
import { kitRealm } from '../../support/kit-realm.js'

const env = { KEYCLOAK_ISSUER: 'http://localhost/realms/kit' }
const realmFile = saveJson(kitRealm())

function save(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true })
    writeFileSync(join(folder, name), text)
  }
}

const sources = (type, role) => ({
  'package.json': JSON.stringify({ type }),
  'tsconfig.json': '{ "compilerOptions": { "paths": { "@/*": ["./src/*"] } } }',
  'src/roles.ts': `export enum Role { Reader = '${role}' }`,
  'src/routes/orders.ts': `import type { FastifyInstance } from 'fastify'
    import { requireRole } from 'fastify-realmgate'
    import { Role } from '@/roles'
    export default async (app: FastifyInstance) => void app.get('/orders', { preHandler: requireRole(Role.Reader) }, async () => Role.Reader)`,
  'src/app.ts': `import autoload from '@fastify/autoload'
    import Fastify from 'fastify'
    import realmgate from 'fastify-realmgate'
    export const version: number = 1
    export async function build() {
      const app = Fastify({ logger: true })
      await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER!, audience: 'orders' })
      await app.register(autoload, { dir: ${type === 'module' ? "new URL('routes', import.meta.url).pathname" : '`${__dirname}/routes`'} })
      return app
    }`,
})

function createProject(files, packages = ['tsx']) {
  const cwd = createTempFolder()
  save(cwd, files)
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(resolve('.'), join(cwd, 'node_modules/fastify-realmgate'))
  for (const name of ['fastify', '@fastify', ...packages]) {
    symlinkSync(resolve('node_modules', name), join(cwd, 'node_modules', name))
  }
  return cwd
}
const command = (cwd, ...args) => realmgate(args, { cwd, env, ownProcess: true })
const APP = ['--app', 'src/app.ts#build']

for (const type of ['module', 'commonjs']) {
  t.test(`a project of the type ${type}, with aliases and autoload`, async (t) => {
    const cwd = createProject(sources(type, 'USER'))
    const listed = { code: 0, stdout: /\/orders +role USER/ }
    t.match(await command(cwd, 'routes', ...APP), listed)
    t.match(
      await run([process.execPath, '--import', 'tsx', CLI, 'routes', ...APP], { cwd, env }),
      listed,
      'through tsx',
    )
    t.match(await command(cwd, 'routes', '--app', 'src/app.ts'), {
      code: 2,
      stderr:
        /has no default export\. It exports \["build", ?"version"\]\. Choose one, as in src\/app\.ts#build/,
    })
    save(join(cwd, '.base'), sources(type, 'ADMIN'))
    t.match(
      await command(
        cwd,
        'diff',
        realmFile,
        realmFile,
        '--old-app',
        '.base/src/app.ts#build',
        ...APP,
      ),
      {
        code: 1,
        stdout: 'changed from role ADMIN to role USER',
      },
      "each version's aliases lead to its own files",
    )
  })
}

t.test('without tsx, the message says what to install', async (t) => {
  t.match(await command(createProject(sources('module', 'USER'), []), 'routes', ...APP), {
    code: 2,
    stderr: /npm install --save-dev tsx/,
  })
})

t.test('without tsx, a Node.js that strips types loads plain TypeScript', async (t) => {
  const files = {
    ...sources('module', 'USER'),
    'src/routes/orders.ts': `import type { FastifyInstance } from 'fastify'
      export default async (app: FastifyInstance) => void app.get('/orders', async () => '')`,
  }
  t.match(
    await command(createProject(files, []), 'routes', ...APP),
    process.features.typescript
      ? { code: 0, stdout: '/orders' }
      : { code: 2, stderr: 'npm install --save-dev tsx' },
  )
})

t.test('an alias that the nearest tsconfig.json lacks', async (t) => {
  const files = sources('module', 'USER')
  const cwd = createProject({ ...files, 'tsconfig.json': '{}', 'app.json': files['tsconfig.json'] })
  t.match(await command(cwd, 'routes', ...APP), { code: 2, stderr: 'TSX_TSCONFIG_PATH' })
  t.match(
    await realmgate(['routes', ...APP], {
      cwd,
      env: { ...env, TSX_TSCONFIG_PATH: 'app.json' },
      ownProcess: true,
    }),
    { code: 0 },
  )
})

t.test('a change in a workspace package is compared, and reloads the app', async (t) => {
  const monorepo = (role) => ({
    'package.json': '{ "workspaces": ["api", "policy"] }',
    'policy/package.json': '{ "type": "module" }',
    'policy/index.js': `export const role = '${role}'`,
    'api/package.json': '{ "type": "module" }',
    'api/app.js': `import realmgate from 'fastify-realmgate'
      import { role } from '@shop/policy'
      export default async function (app) {
        await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'orders' })
        app.get('/orders', { config: { access: { role } } }, async () => role)
      }`,
  })
  function install(root) {
    mkdirSync(join(root, 'node_modules/@shop'), { recursive: true })
    symlinkSync('../../policy', join(root, 'node_modules/@shop/policy'))
  }
  const cwd = createProject(monorepo('USER'))
  install(cwd)
  save(join(cwd, '.base'), monorepo('ADMIN'))
  const diff = () =>
    command(
      cwd,
      'diff',
      realmFile,
      realmFile,
      '--old-app',
      '.base/api/app.js',
      '--app',
      'api/app.js',
    )
  t.match(await diff(), {
    code: 2,
    stderr: /new version of the workspace packages \["@shop\/policy"\]/,
  })
  install(join(cwd, '.base'))
  t.match(await diff(), { code: 1, stdout: 'changed from role ADMIN to role USER' })

  const { seen } = await startServer(
    t,
    [process.execPath, CLI, 'dev', '--app', 'app.js', '--realm', realmFile],
    { cwd: join(cwd, 'api'), env: { PORT: '0' } },
  )
  await until(() => seen.stdout.includes('Bearer $TOKEN'))
  save(cwd, { 'policy/index.js': "export const role = 'UESR'" })
  await t.resolves(until(() => /role_unknown.*start dev again/s.test(seen.stderr)))
})

t.test('an app with only tenants goes through init, check and dev', async (t) => {
  const appAt = (baseUrl) => `import realmgate from 'fastify-realmgate'
    export default async function (app) {
      const resolve = (name) => (['kit', 'south'].includes(name) ? { audience: 'orders' } : undefined)
      await app.register(realmgate, { tenants: { baseUrl: ${baseUrl}, resolve } })
      app.get('/orders', { config: { access: { issuer: 'any', role: 'clerk' } } }, async () => 'ok')
    }`
  const cwd = createProject({
    'app.mjs': appAt('new URL(process.env.KEYCLOAK_ISSUER).origin'),
    'fixed.mjs': appAt("'https://id.example.com'"),
  })
  const init = (...flags) =>
    command(cwd, 'init', '--app', 'app.mjs', '--spa', 'web=https://shop.example', ...flags)
  t.match(await init('--realm-name', 'west'), { code: 2, stderr: 'does not know the realm "west"' })
  save(cwd, {
    'realms.json': `[${(await init('--realm-name', 'south')).stdout}, ${(await init()).stdout}]`,
  })
  t.match(await command(cwd, 'check', '--app', 'app.mjs', '--realm', 'realms.json'), {
    code: 0,
    stdout: '"kit"',
  })

  const dev = (app) => [process.execPath, CLI, 'dev', '--app', app, '--realm', 'realms.json']
  t.match(await run(dev('fixed.mjs'), { cwd, env: { PORT: '0' } }), {
    code: 2,
    stderr: 'Give it tenants.baseUrl',
  })
  const { seen } = await startServer(t, dev('app.mjs'), { cwd, env: { PORT: '0' } })
  await until(() => seen.stdout.includes('Bearer $TOKEN'))
  const lines = seen.stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
  t.equal((await run(['sh', '-c', lines.join('\n')])).stdout, 'ok')
})

t.test('a factory has no time limit, and a boot that cannot finish says so', async (t) => {
  const cwd = createProject({
    'slow.mjs': `import realmgate from 'fastify-realmgate'
      // Time passes a thousand times faster here.
      const { setTimeout: real } = globalThis
      globalThis.setTimeout = (work, ms, ...rest) => real(work, ms / 1000, ...rest)
      export default async (app) => {
        await new Promise((resolve) => setTimeout(resolve, 60_000))
        globalThis.setTimeout = real
        await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'orders' })
        app.get('/late', async () => '')
      }`,
    'stuck.mjs': 'export default (app, options, done) => {}',
  })
  t.match(await command(cwd, 'routes', '--app', 'slow.mjs'), { code: 0, stdout: '/late' })
  t.match(await command(cwd, 'routes', '--app', 'stuck.mjs'), {
    code: 2,
    stderr: 'waits for something that never happens',
  })
})

t.test(
  'dev reloads after an edit, waits after a syntax error, and keeps its sign-ins',
  async (t) => {
    const cwd = createProject(sources('module', 'USER'))
    const server = await startServer(
      t,
      [process.execPath, CLI, 'dev', ...APP, '--realm', realmFile],
      { cwd, env: { PORT: '0' } },
    )
    await until(() => server.seen.stdout.includes('Bearer $TOKEN'))
    const [signIn] = /^TOKEN=.*/m.exec(server.seen.stdout)
    const token = (await run(['sh', '-c', `${signIn}; printf %s "$TOKEN"`])).stdout
    const ask = (path) =>
      server.get(path, token).then(
        (response) => response.text(),
        () => undefined,
      )
    t.equal(await ask('/orders'), 'USER')

    save(cwd, { 'src/roles.ts': 'export enum Role {' })
    await until(() => /roles\.ts:1.*Waiting for the next edit/.test(server.seen.stderr))
    save(cwd, {
      'src/roles.ts': "export enum Role { Reader = 'USER' }",
      'src/routes/new.ts': "export default async (app) => void app.get('/new', async () => 'new')",
    })
    await until(async () => (await ask('/new')) === 'new')
    save(cwd, { 'src/roles.ts': "export enum Role { Reader = 'UESR' }" })
    await until(() => server.seen.stderr.includes('role_unknown'))
    t.equal(server.seen.stdout.match(/Paste these/g).length, 1)
    t.equal((await server.kill('SIGINT')).code, 0)
    t.equal(await ask('/new'), undefined)
  },
)

t.test('after init, dev has a user for each route', async (t) => {
  const routes = {
    '/orgs/:org/money': "{ organization: { alias: ({ params }) => params.org, role: 'finance' } }",
    '/both': "{ allRoles: ['a', 'b'], anyGroup: ['/staff'], scopes: ['write'] }",
    '/report': "{ permissions: [{ resource: 'report', scope: 'view' }] }",
  }
  const cwd = createProject({
    'app.mjs': `import realmgate from 'fastify-realmgate'
      export default async function (app) {
        const introspection = { clientId: 'orders', clientSecret: process.env.KEYCLOAK_CLIENT_SECRET }
        await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'orders', authorizedParties: ['web'], introspection })
        ${Object.entries(routes)
          .map(
            ([path, access]) =>
              `app.get('${path}', { config: { access: ${access} } }, async () => 'ok')`,
          )
          .join('\n')}
      }`,
  })
  const { stdout, stderr } = await command(
    cwd,
    'init',
    '--app',
    'app.mjs',
    '--spa',
    'web=https://shop.example',
  )
  t.match(stderr, 'ask for the scopes "organization:* write"')
  save(cwd, { 'realm.json': stdout })
  const server = await startServer(
    t,
    [process.execPath, CLI, 'dev', '--app', 'app.mjs', '--realm', 'realm.json'],
    { cwd, env: { PORT: '0' } },
  )
  await until(() => server.seen.stdout.includes('Bearer $TOKEN'))
  const lines = server.seen.stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
  t.equal((await run(['sh', '-c', lines.join('\n')])).stdout, 'ok', 'the printed commands work')
  async function outcomesOf(username, ...paths) {
    const body = new URLSearchParams({
      grant_type: 'password',
      client_id: 'web',
      username,
      password: username,
      scope: 'organization:* write',
    })
    const url = `${/Issuer +(\S+)/.exec(server.seen.stdout)[1]}/protocol/openid-connect/token`
    const { access_token: token } = await (await fetch(url, { method: 'POST', body })).json()
    return Promise.all(paths.map(async (path) => (await server.outcome(path, token)).slice(0, 3)))
  }
  t.same(await outcomesOf('everything', '/orgs/acme/money', '/both', '/report'), ['ok', 'ok', 'ok'])
  t.same(await outcomesOf('acme-finance', '/orgs/acme/money', '/orgs/globex/money'), ['ok', '403'])
  t.same(await outcomesOf('acme-member', '/orgs/acme/money'), ['403'])
})
