// A copy of Fastify whose private names have changed, as they may in any release.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join, resolve } from 'node:path'
import Fastify from 'fastify'
import t from 'tap'
import realmgate from '../../../../src/index.js'
import { startRealm } from '../../../support/issuer.js'

const realm = await startRealm(t)
const require = createRequire(resolve('package.json'))

async function boot(t, { renamed, version }) {
  // Under node_modules, so that it finds its dependencies.
  mkdirSync('node_modules/.cache', { recursive: true })
  const folder = mkdtempSync(resolve('node_modules/.cache/fastify-'))
  t.teardown(() => rmSync(folder, { recursive: true }))
  cpSync('node_modules/fastify', folder, {
    recursive: true,
    filter: (path) => !/fastify[\\/](docs|test|types)$/.test(path),
  })
  const replace = (file, from, to) => {
    const text = readFileSync(join(folder, file), 'utf8')
    if (text === text.replace(from, to)) throw new Error(`${file} lacks ${from}`)
    writeFileSync(join(folder, file), text.replace(from, to))
  }
  if (renamed) replace('lib/symbols.js', `Symbol('${renamed}')`, "Symbol('renamed')")
  if (version) replace('fastify.js', /const VERSION = '.*'/, `const VERSION = '${version}'`)
  const app = require(folder)()
  t.teardown(() => app.close())
  await app.register(realmgate, realm.options)
  app.get('/', { config: { access: 'public' } }, async () => 'ok')
  await app.ready()
  return app
}

t.test('the boot stops if an internal that a guarantee rests on has moved', async (t) => {
  for (const [renamed, what] of [
    ['fastify.hooks', 'the hooks of a scope'],
    ['fastify.children', 'the children of a scope'],
  ]) {
    await t.rejects(boot(t, { renamed }), { message: `does not keep ${what}` }, renamed)
  }
  t.equal((await (await boot(t, {})).inject('/')).body, 'ok')
})

t.test("the app's own onRegister hooks do not disturb the check", async (t) => {
  const app = Fastify().addHook(
    'onRegister',
    (scope) => void scope.addHook('onRequest', async () => {}),
  )
  t.teardown(() => app.close())
  await t.resolves(app.register(realmgate, realm.options).ready())
})

t.test(
  'a prerelease is not taken to have the fixes, so it needs the internals that our patches use',
  async (t) => {
    const version = '6.0.0-alpha.1'
    for (const [renamed, what] of [
      ['fastify.Reply', 'reply.then'],
      ['fastify.context', "a request's route"],
      ['fastify.404ContextKey', 'the not-found handler'],
      ['fastify.404', 'the router of unmatched URLs'],
    ]) {
      await t.rejects(
        boot(t, { renamed, version }),
        { message: `Fastify ${version} does not keep ${what}` },
        renamed,
      )
    }
    const app = await boot(t, { version })
    t.same(
      [
        (await app.inject('/')).body,
        (await app.inject({ method: 'DELETE', url: '/%c0' })).json().message,
      ],
      ['ok', 'The URL is not valid'],
    )
  },
)
