import { cpSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { FASTIFY_VERSIONS } from '../../../src/http/fastify/older-versions.js'
import { installedCheckout, shell } from '../../support/checkout.js'
import { startServer } from '../../support/cli.js'
import { installConsumer } from '../../support/consumers.js'
import { roles, startRealm } from '../../support/issuer.js'

const cwd = await installConsumer('oldest-fastify')
const manifestOf = (folder) => JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))

t.test('it is the oldest that the package and the plugin allow', async (t) => {
  const { version } = manifestOf(join(cwd, 'node_modules/fastify'))
  t.same(
    [manifestOf('.').peerDependencies.fastify, FASTIFY_VERSIONS],
    [`^${version}`, `^${version}`],
  )
})

t.test('it can skip a hook, but not ours', async (t) => {
  cpSync('test/support/skipped-hooks.js', join(cwd, 'skipped-hooks.js'))
  t.same(JSON.parse(await shell('node skipped-hooks.js bare', cwd)), [
    'a hang-up',
    'a malformed URL',
    'callNotFound',
  ])
  t.same(JSON.parse(await shell('node skipped-hooks.js', cwd)), [])
  t.same(
    JSON.parse(await shell('node test/support/skipped-hooks.js', '.')),
    [],
    'nor can the newest',
  )
})

t.test('the packed service runs on it', async (t) => {
  const realm = await startRealm(t)
  const env = { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api', PORT: '0' }
  const server = await startServer(t, ['npx', 'realmgate', 'serve'], { cwd, env })
  const token = await realm.token(roles('ADMIN'))
  t.same(
    [
      await server.outcome('/admin/something', token),
      await server.outcome('/super-admin/something', token),
    ],
    ['ok', '403 role_missing'],
  )
})

t.test('our own tests of what touches Fastify pass on it', async (t) => {
  const checkout = await installedCheckout()
  const fastify = join(checkout, 'node_modules/fastify')
  rmSync(fastify, { recursive: true })
  cpSync(join(cwd, 'node_modules/fastify'), fastify, { recursive: true })
  const files = [
    'http',
    'access/rules',
    'browser',
    'service',
    'freshness/logout/delivery',
    'token/dpop',
  ]
    .map((path) => `test/unit/${path}`)
    .join(' ')
  t.match(
    await shell(`npx --no tsx scripts/test/run.ts ${files}`, checkout),
    /\n\d{3,} passed, 0 failed\n$/,
  )
})
