import { readdirSync, readFileSync } from 'node:fs'
import t from 'tap'
import { VARIABLE_NAMES } from '../../src/service/settings.js'
import { ask, guardedApp, handler } from '../support/app.js'
import { block, BLOCKS, brokenLinks, isFragment, PAGES } from '../support/docs.js'
import { now, startRealm } from '../support/issuer.js'

const read = (file) => readFileSync(file, 'utf8')

t.test(
  'a test runs every block of the docs, but for the drawings and the fragments that are type-checked',
  async (t) => {
    const tests = readdirSync('test', { recursive: true }).filter((file) => file.endsWith('.ts'))
    const calls = tests.flatMap((file) => [
      ...read(`test/${file}`).matchAll(/\bblock\(\s*'([^']+\.md)',\s*(['"])(.+?)\2/g),
    ])
    const run = new Set(calls.map(([, page, , part]) => block(page, part)))
    const left = BLOCKS.filter((each) => !isFragment(each) && !run.has(each.text))
    t.strictSame(
      left.map(({ page, language }) => `${page} ${language}`),
      ['CONTRIBUTING.md drawing', 'README.md drawing'],
    )
  },
)

t.test('every link leads somewhere, and the README leads to every page', async (t) => {
  t.strictSame(brokenLinks(PAGES), [])
  t.strictSame(
    PAGES.filter((page) => page !== 'README.md' && !read('README.md').includes(`(${page})`)),
    [],
  )
})

t.test('every refusal code and every variable is explained', async (t) => {
  const listed = (file, pattern) =>
    [...read(file).matchAll(pattern)].map(({ groups }) => `${groups.status} ${groups.code}`)
  t.strictSame(
    listed('docs/operations.md', /^\| (?<status>\d+) \| `(?<code>\w+)`/gm),
    listed('src/refusal.ts', /^ {2}(?<code>\w+): \[(?<status>\d+)/gm),
  )
  t.strictSame(
    VARIABLE_NAMES.filter(
      (name) =>
        !read('docs/service.md').includes(`\`${name}\``) ||
        !read('src/cli/serve.ts').includes(name),
    ),
    [],
  )
})

t.test('the answers that the docs show are the real ones', async (t) => {
  const realm = await startRealm(t)
  const app = await guardedApp(t, realm.options, (app) =>
    app.get('/', { config: { access: { acr: ['gold'], maxAgeSeconds: 300 } } }, handler),
  )
  const expired = await ask(app, '/', realm.token({ exp: now() - 60 }))
  t.equal(
    `HTTP/1.1 ${expired.statusCode} ${expired.statusMessage}\nWWW-Authenticate: ${expired.headers['www-authenticate']}\n\n${expired.body}\n`,
    block('docs/plugin.md', 'HTTP/1.1'),
  )
  t.equal(
    `WWW-Authenticate: ${(await ask(app, '/', realm.token())).headers['www-authenticate']}\n`,
    block('docs/protocols.md', 'WWW-Authenticate'),
  )
})
