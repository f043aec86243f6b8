import { readFileSync } from 'node:fs'
import t from 'tap'
import { VARIABLE_NAMES } from '../../src/service/settings.js'
import { ask, guardedApp, handler } from '../support/app.js'
import { block, brokenLinks, PAGES } from '../support/docs.js'
import { now, startRealm } from '../support/issuer.js'

const read = (file) => readFileSync(file, 'utf8')

t.test('every link leads somewhere, and the README leads to every page', async (t) => {
  t.strictSame(brokenLinks(PAGES), [])
  t.strictSame(
    PAGES.filter((page) => page !== 'README.md' && !read('README.md').includes(`(${page})`)),
    [],
  )
})

t.test('no page runs a command that npx would download if it were missing', async (t) => {
  t.strictSame(
    PAGES.filter((page) => page !== 'CHANGELOG.md' && /npx (?!--no\b)/.test(read(page))),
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
        !read('src/tools/serve.ts').includes(name),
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
