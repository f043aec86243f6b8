import { execFileSync } from 'node:child_process'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'
import { until } from './support/app.js'
import { freshCheckout, shell } from './support/checkout.js'
import { run, startServer } from './support/cli.js'
import { block, README_BLOCKS, STARTS } from './support/readme.js'

const cwd = await freshCheckout()

t.test('every block of the README is one that a test runs', async (t) => {
  t.strictSame(
    README_BLOCKS.map((text) => Object.values(STARTS).find((start) => text.startsWith(start))),
    Object.values(STARTS),
  )
})

t.test('in a fresh checkout, the first command serves, and the requests give what is shown', async (t) => {
  const server = await startServer(t, ['sh', '-c', block('dev')], { cwd, env: { PORT: '0', npm_config_prefer_offline: 'true' } })
  const [, issuerPort] = await until(() => /Issuer +http:\/\/localhost:(\d+)/.exec(server.seen.stdout))
  const ports = { 3000: new URL(server.url).port, 8080: issuerPort }
  t.equal(await shell(block('calls', ports), cwd), block('answers'))
  t.match(await run(['sh', '-c', block('calls', ports) + block('explain', ports)], { cwd }), {
    code: 1,
    stdout: 'Refused on GET /super-admin/something: 403 role_missing.',
  })
})

t.test('the example app passes its test, and the tools take it', async (t) => {
  writeFileSync(join(cwd, 'app.js'), block('app'))
  writeFileSync(join(cwd, 'app.test.js'), block('appTest'))
  t.match(await shell('node app.test.js', cwd), '"statusCode":200')
  t.match(await shell('npx realmgate routes --app app.js', cwd), /\/admin\/something +role ADMIN +guard/)
})

t.test('the test command runs, says what it skips, and in CI fails for it', async (t) => {
  // The first command has installed already. Two files, or it would run this test again. The second needs Redis, which is hidden from it.
  const files = '-- test/options.test.ts test/revocation/redis.test.ts'
  writeFileSync(
    join(cwd, 'test/support/redis.ts'),
    "import { cannotRun } from './needs.js'\nexport const startRedis = await Promise.all([cannotRun('no Redis here'), cannotRun('nor more')])\n",
  )
  t.match(
    await shell(`${block('test').trim().replace('npm ci && ', '')} ${files}`, cwd, { CI: '' }),
    /Skipped test\/revocation\/redis.test.ts: no Redis here\n\d+ passed, 0 failed, 1 skipped\n$/,
  )
  t.match(await run(['sh', '-c', `npm test ${files}`], { cwd, env: { CI: 'true' } }), { code: 1, stdout: /\n\d+ passed, [1-9] failed\n$/ })
})

t.test('every link in the docs leads somewhere, and every refusal code is explained', async (t) => {
  const anchorsOf = (file) =>
    [...readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    )
  const broken = execFileSync('git', ['ls-files', '*.md'], { cwd, encoding: 'utf8' })
    .trim()
    .split('\n')
    .flatMap((file) =>
      [...readFileSync(file, 'utf8').matchAll(/\]\(([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, path, anchor]) => {
        const target = path ? join(dirname(file), path) : file
        return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor)) ? [] : `${file}: ${link}`
      }),
    )
  t.strictSame(broken, [])
  const listed = (file, pattern) => [...readFileSync(file, 'utf8').matchAll(pattern)].map(({ groups }) => `${groups.status} ${groups.code}`)
  t.strictSame(
    listed('docs/operations.md', /^\| (?<status>\d+) \| `(?<code>\w+)`/gm),
    listed('src/refusal.ts', /^ {2}(?<code>\w+): \[(?<status>\d+)/gm),
  )
})
