// From an empty folder to an app that runs, is tested and is served, by the docs' own text.
import { existsSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { canRunWithJava } from '../../../src/testing/keycloak/distribution.js'
import { until } from '../../support/app.js'
import { startBrowser, submitLogin } from '../../support/browser.js'
import { installedCheckout, shell } from '../../support/checkout.js'
import { run, startServer } from '../../support/cli.js'
import { followDockerfile } from '../../support/dockerfile.js'
import { block, save } from '../../support/docs.js'
import { startFakeDocker } from '../../support/fake-docker.js'
import { roles, startRealm } from '../../support/issuer.js'
import { cannotRun } from '../../support/needs.js'

if (!canRunWithJava()) await cannotRun('Keycloak needs Java 17 or newer with Maven here')

const [DEVELOPMENT, TESTING, SERVICE] = ['development', 'testing', 'service'].map(
  (name) => `docs/${name}.md`,
)
const parent = createTempFolder()
const cwd = join(parent, 'shop')
mkdirSync(cwd)
symlinkSync(await installedCheckout(), join(parent, 'realmgate'))
await shell(block(DEVELOPMENT, 'npm init'), cwd, { npm_config_ignore_scripts: 'true' })
writeFileSync(join(cwd, 'shop-realm.json'), block(DEVELOPMENT, '"realm": "shop"'))
save(
  cwd,
  block(DEVELOPMENT, '// app.js'),
  block(TESTING, '// routes.test.js'),
  block(TESTING, '// shop.js'),
  block(SERVICE, '// routes.js'),
)
const chromium = await startBrowser(t)

async function dev(t, command, env) {
  const server = await startServer(t, ['sh', '-c', command], { cwd, env: { PORT: '0', ...env } })
  await until(() => server.seen.stdout.includes('Bearer $TOKEN'))
  const { stdout } = server.seen
  const commands = stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
  return {
    ...server,
    issuer: /Issuer +(\S+)/.exec(stdout)[1],
    appUrl: /(?:App|API) +(http\S+)/.exec(stdout)[1],
    paste: () => shell(commands.join('\n'), cwd),
  }
}

t.test('it runs, and its test refuses a route that has lost its guard', async (t) => {
  t.equal(await (await dev(t, block(DEVELOPMENT, 'realmgate dev'))).paste(), 'Orders for ann')
  t.match(await shell('node --test --test-reporter tap routes.test.js', cwd), '# pass 1\n# fail 0')
  save(cwd, block(DEVELOPMENT, '// app.js').replace("{ preHandler: requireRole('ADMIN') }, ", ''))
  t.match(await run([process.execPath, '--test', 'routes.test.js'], { cwd }), {
    code: 1,
    stdout: 'bob',
  })
})

t.test('its routes are served, also by the steps of the image', async (t) => {
  const realm = await startRealm(t)
  const token = await realm.token({ aud: 'orders', ...roles('ADMIN') })
  const command = block(SERVICE, 'npx --no realmgate serve --routes', {
    'http://localhost:8080/realms/shop': realm.url,
  })
  const image = await followDockerfile(block(SERVICE, 'FROM node'), cwd)
  const env = { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'orders', PORT: '0' }
  for (const server of [
    await startServer(t, ['sh', '-c', command], { cwd, env: { PORT: '0' } }),
    await startServer(t, image.command, { cwd: image.cwd, env }),
  ]) {
    t.same(
      [await server.outcome('/orders', token), await server.outcome('/admin/report')],
      ['ok', '401 token_missing'],
    )
  }
})

t.test('without testcontainers, the container path says what to install', async (t) => {
  t.equal(existsSync(join(cwd, 'node_modules/testcontainers')), false)
  const env = { ...(await startFakeDocker(t)).env, KEYCLOAK_RUNTIME: 'docker', PORT: '0' }
  t.match(await run(['node', 'node_modules/.bin/realmgate', 'dev', '--keycloak'], { cwd, env }), {
    code: 2,
    stderr: /^realmgate: .*npm install --save-dev testcontainers.*\n$/,
  })
})

/** Runs shop.test.js with some of the changes from the table below it. */
async function runShopTest(command, changes = [], env = {}) {
  let text = block(TESTING, '// shop.test.js')
  for (const [from, to] of changes) text = text.replace(from, to)
  save(cwd, text)
  return shell(`${command} shop.test.js`, cwd, { NO_COLOR: '1', ...env })
}
const ON_KEYCLOAK = ['startTestIssuer as start', 'startKeycloak as start']
const WITH_VITEST = [
  "{ after, test } from 'node:test'",
  "{ afterAll as after, test } from 'vitest'",
]
const [NODE, VITEST] = [
  'node --test --test-reporter tap',
  'npx --no vitest run --testTimeout 60000',
]

t.test('one test file runs on the test issuer and on Keycloak, under both runners', async (t) => {
  await shell('npm install --save-dev --ignore-scripts vitest@4.1.12 keycloak-js@26.2.5', cwd)
  t.match(await runShopTest(NODE), '# pass 4\n# fail 0')
  t.match(await runShopTest(VITEST, [WITH_VITEST]), /Tests +4 passed/)
  // A server setting in the user's shell must not reach the test's Keycloak.
  const env = {
    TMPDIR: createTempFolder(),
    KEYCLOAK_RUNTIME: 'java',
    KC_HTTP_RELATIVE_PATH: '/elsewhere',
  }
  t.match(await runShopTest(NODE, [ON_KEYCLOAK], env), '# pass 4\n# fail 0')
  t.same(
    readdirSync(env.TMPDIR).filter((name) => name.startsWith('realmgate')),
    [],
    'its folder is gone',
  )
  t.match(await runShopTest(VITEST, [ON_KEYCLOAK, WITH_VITEST], env), /Tests +4 passed/)
})

/** An app whose page signs in with keycloak-js, on its default options. */
const SPA = `// spa.js
import { readFileSync } from 'node:fs'
import realmgate from 'fastify-realmgate'
const [url, realm] = process.env.KEYCLOAK_ISSUER.split('/realms/')
const page = \`<!doctype html><p></p><button>Out</button><script type="module">
  import Keycloak from '/keycloak.js'
  const keycloak = new Keycloak({ url: '\${url}', realm: '\${realm}', clientId: 'demo-docs' })
  await keycloak.init({ onLoad: 'login-required' })
  await keycloak.updateToken(-1)
  document.querySelector('button').onclick = () => keycloak.logout()
  const response = await fetch('/me', { headers: { authorization: 'Bearer ' + keycloak.token } })
  document.querySelector('p').textContent = await response.text()
</script>\`
export default async function (app) {
  await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'demo-api' })
  const open = { config: { access: 'public' } }
  app.get('/', open, (_request, reply) => reply.type('text/html').send(page))
  app.get('/:file(^[\\\\w-]+).js', open, ({ params }, reply) =>
    reply.type('text/javascript').send(readFileSync('node_modules/keycloak-js/lib/' + params.file + '.js')))
  app.get('/me', async ({ principal }) => 'Hello, ' + principal.username)
}
`

for (const [flag, signIn] of [
  ['', (page) => page.click('button[value="admin"]')],
  ['--keycloak', (page) => submitLogin(page, 'admin')],
]) {
  t.test(`keycloak-js signs in and out under dev ${flag}, and Ctrl-C leaves nothing`, async (t) => {
    save(cwd, SPA)
    const env = { TMPDIR: createTempFolder(), KEYCLOAK_RUNTIME: 'java' }
    const server = await dev(t, `npx --no realmgate dev --app spa.js ${flag}`, env)
    t.equal(await server.paste(), 'Hello, admin')
    const page = await chromium.newPage()
    await page.goto(server.appUrl)
    await signIn(page)
    await page.getByText('Hello, admin').waitFor()
    await page.reload()
    await t.resolves(page.getByText('Hello, admin').waitFor(), 'a reload stays signed in')
    await page.click('button')
    await t.resolves(page.getByText(/Choose who signs in|Sign in to your account/).waitFor())
    await server.kill('SIGINT')
    await until(() => !readdirSync(env.TMPDIR).some((name) => name.startsWith('realmgate')))
    await t.rejects(fetch(server.issuer))
  })
}

t.test('Ctrl-C during a start leaves no server and no folder', async (t) => {
  const env = { TMPDIR: createTempFolder(), KEYCLOAK_RUNTIME: 'java', PORT: '0' }
  const isLeft = () => readdirSync(env.TMPDIR).some((name) => name.startsWith('realmgate'))
  const started = run(
    ['timeout', '-s', 'INT', '10', 'node', 'node_modules/.bin/realmgate', 'dev', '--keycloak'],
    { cwd, env },
  )
  await until(isLeft)
  t.match(await started, { stderr: 'Starting Keycloak' })
  await t.resolves(until(() => !isLeft()))
})
