// A TypeScript project outside the checkout, by the text of docs/typescript.md.
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { canRunWithJava } from '../../../src/testing/keycloak/distribution.js'
import { bearer, until } from '../../support/app.js'
import { installedCheckout, shell } from '../../support/checkout.js'
import { run, startServer } from '../../support/cli.js'
import { block, save } from '../../support/docs.js'
import { cannotRun } from '../../support/needs.js'
import { commitBase, mergePullRequest, runJob } from '../../support/workflow.js'

if (!canRunWithJava()) await cannotRun('Keycloak needs Java 17 or newer with Maven here')

const text = (part, changes = {}) => block('docs/typescript.md', part, changes)
const parent = createTempFolder()
const cwd = join(parent, 'expenses')
mkdirSync(cwd)
symlinkSync(await installedCheckout(), join(parent, 'realmgate'))
// The newest compiler does not load under this suite's own loaders.
await shell(text('npm init').replace(' typescript ', ' typescript@5 '), cwd, {
  npm_config_ignore_scripts: 'true',
})
const FILES = [
  'tsconfig.json',
  'src/app.ts',
  'src/access.ts',
  'src/routes/expenses.ts',
  'test/expenses.test.ts',
  'vitest.config.ts',
]
const saveAll = () => save(cwd, ...FILES.map((file) => text(`// ${file}`)))
saveAll()
const env = { NO_COLOR: '1', KEYCLOAK_RUNTIME: 'java', PORT: '0' }

t.test('init says which scope a login must ask for', async (t) => {
  t.match(await run(['sh', '-ec', text('realmgate init')], { cwd }), {
    code: 0,
    stderr: 'organization:*',
  })
})

for (const flag of ['', '--keycloak']) {
  t.test(`dev ${flag} has a user for the route, and a token outlasts an edit`, async (t) => {
    t.teardown(saveAll)
    const command = `${text('realmgate dev').trim()} ${flag}`
    const { seen } = await startServer(t, ['sh', '-c', command], { cwd, env })
    await until(() => seen.stdout.includes('Bearer $TOKEN'), 300)
    const [getToken, call] = seen.stdout.split('\n').filter((line) => /^(curl|TOKEN=)/.test(line))
    const TOKEN = (await shell(`${getToken}\necho $TOKEN`, cwd)).trim()
    t.equal(await shell(call, cwd, { TOKEN }), 'No expenses')

    const saveRoutes = (replacement) =>
      save(cwd, text('// src/routes/expenses.ts').replace("'No expenses'", replacement))
    saveRoutes("'unclosed")
    await until(() => seen.stderr.includes('Waiting for the next edit'), 60)
    saveRoutes("'One expense'")
    await until(() => seen.stdout.includes('Reloaded at'), 60)
    t.equal(await shell(call, cwd, { TOKEN }), 'One expense')

    const [issuer, appUrl] = [/Issuer +(\S+)/, /App +(http\S+)/].map(
      (line) => line.exec(seen.stdout)[1],
    )
    const statuses = []
    for (const username of ['acme-finance', 'acme-member', 'globex-finance']) {
      const body = new URLSearchParams({
        grant_type: 'password',
        client_id: 'web',
        username,
        password: username,
        scope: 'organization:*',
      })
      const { access_token: token } = await (
        await fetch(`${issuer}/protocol/openid-connect/token`, { method: 'POST', body })
      ).json()
      statuses.push(
        (await fetch(`${appUrl}/orgs/acme/expenses`, { headers: bearer(token) })).status,
      )
    }
    t.strictSame(statuses, [200, 403, 403])

    const payOut = async (flags) => {
      const token = await shell(
        `npx --no realmgate token finance --issuer ${issuer} --client web ${flags}`,
        cwd,
      )
      return (await fetch(`${appUrl}/payouts`, { method: 'POST', headers: bearer(token.trim()) }))
        .status
    }
    t.strictSame([await payOut(''), await payOut('--acr gold')], [401, 200])
  })
}

t.test('its test passes on both kits', async (t) => {
  t.teardown(saveAll)
  t.match(await shell(text('vitest run'), cwd, env), /Tests +2 passed/)
  save(cwd, text('// test/expenses.test.ts', { startTestIssuer: 'startKeycloak' }))
  t.match(await shell(text('vitest run'), cwd, env), /Tests +2 passed/)
})

t.test('the review of a pull request reads each version through its own aliases', async (t) => {
  await commitBase(cwd)
  const file = join(cwd, 'src/access.ts')
  writeFileSync(
    file,
    readFileSync(file, 'utf8')
      .replace(", role: 'finance' }", ' }')
      .replace("role: 'finance'", "role: 'finanse'"),
  )
  await mergePullRequest(cwd)
  const workflow = block('docs/access-review.md', 'pull_request', {
    shop: 'expenses',
    'app.js': 'src/app.ts',
  })
  t.match(await runJob(workflow, cwd, { GITHUB_STEP_SUMMARY: 'summary.md' }), {
    code: 1,
    stdout: 'role_unknown',
  })
  t.match(readFileSync(join(cwd, 'summary.md'), 'utf8'), /^\+ .*GET \/orgs\/:org\/expenses/m)
})
