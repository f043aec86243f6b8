// An operator's day, by the text of docs/access-review.md: from no realm to a caught drift.
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { join } from 'node:path'
import t from 'tap'
import { until } from '../../support/app.js'
import { shell } from '../../support/checkout.js'
import { run, startServer } from '../../support/cli.js'
import { installConsumer } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import { createRealm, KEY_PROVIDERS, keycloakUrl } from '../../support/keycloak.js'
import { kcadm } from '../../support/tutorial.js'
import { commitBase, mergePullRequest, runJob } from '../../support/workflow.js'

const PAGE = 'docs/access-review.md'
const name = `shop-${randomUUID().slice(0, 8)}`
const changes = { 'http://localhost:8080': keycloakUrl, shop: name }
const text = (part) => block(PAGE, part, changes)
const cwd = await installConsumer('oldest-fastify')
const read = (file) => readFileSync(join(cwd, file), 'utf8')
const sh = (commands, env) => run(['sh', '-ec', commands], { cwd, env })

t.test('where Realmgate is not installed, the recipes download nothing', async (t) => {
  const requested = []
  // This registry has a stranger's package of every name.
  const registry = createServer(({ url }, response) => {
    requested.push(url)
    const dist = { tarball: `${env.npm_config_registry}/realmgate.tgz` }
    const versions = {
      '1.0.0': { name: 'realmgate', version: '1.0.0', bin: { realmgate: 'x.js' }, dist },
    }
    response.end(JSON.stringify({ name: 'realmgate', 'dist-tags': { latest: '1.0.0' }, versions }))
  })
  await once(registry.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => registry.close().closeAllConnections())
  const env = {
    npm_config_registry: `http://127.0.0.1:${registry.address().port}`,
    npm_config_cache: t.testdir(),
    CI: 'true',
  }
  for (const [command] of (text('Realm drift') + text('pull_request')).matchAll(
    /npx .*?realmgate \w+/g,
  )) {
    t.match(await run(command.split(' '), { env }), { code: 1, stderr: /canceled/ }, command)
  }
  t.notMatch(requested.join(), '.tgz')
})

t.test('the page can be followed from top to bottom', async (t) => {
  save(cwd, text('// app.js'))
  t.match(await sh(text('realmgate init')), {
    code: 0,
    stderr: /generates the secrets of \["nightly"\]/,
  })
  const realm = await createRealm(
    t,
    { ...JSON.parse(read('realm.json')), components: { [KEY_PROVIDERS]: [] } },
    name,
  )
  const env = { KEYCLOAK_ISSUER: realm.issuer }

  const dev = await startServer(
    t,
    'npx --no realmgate dev --app app.js --realm realm.json'.split(' '),
    {
      cwd,
      env: { PORT: '0' },
    },
  )
  await until(() => dev.seen.stdout.includes('Bearer $TOKEN'))
  const pasted = dev.seen.stdout
    .split('\n')
    .filter((line) => /^(curl|TOKEN=)/.test(line))
    .join('\n')
  t.equal(await shell(pasted, cwd), '[]', 'dev makes up a user for each role')
  t.match(
    await shell(pasted.replaceAll('auditor', 'someone'), cwd),
    'role_missing',
    'and one with none',
  )
  await dev.kill('SIGTERM')

  const signIn = block('docs/tutorial.md', 'config credentials', changes).split('\n')[0]
  const printed = await kcadm(
    `${signIn}\n${text('create clients')}echo "secret: $REALMGATE_READER_SECRET"`,
  )
  env.REALMGATE_READER_SECRET = /secret: (\w+)/.exec(printed)[1]
  t.match(await sh(text('export REALMGATE_READER_ID'), env), {
    code: 0,
    stdout: /0 errors, 0 warnings/,
  })
  Object.assign(env, { REALMGATE_READER_ID: 'reader', REALMGATE_READER_ISSUER: realm.issuer })

  const assign = async (owner, role) =>
    realm.admin('POST', `${owner}/role-mappings/realm`, [
      await realm.admin('GET', `/roles/${role}`),
    ])
  await realm.admin('POST', '/groups', { name: 'staff' })
  const staff = `/groups/${(await realm.admin('GET', '/group-by-path/staff')).id}`
  await realm.admin('POST', `${staff}/children`, { name: 'accounts' })
  await assign(staff, 'finance')
  await realm.admin('POST', '/users', {
    username: 'ann',
    enabled: true,
    groups: ['/staff/accounts'],
  })
  await realm.admin('POST', '/users', { username: 'aud', enabled: true })
  await assign(`/users/${await realm.userId('aud')}`, 'auditor')
  t.equal(await shell(text('realmgate who'), cwd, env), text('user ann'))
  await shell(text('--html'), cwd, env)
  t.match(read('access.html'), /^<!doctype html>.*"names":\["aud"\]/s)
  await shell(text('realmgate export'), cwd, env)

  const runWorkflow = (part, variables = {}) =>
    runJob(text(part), cwd, variables, { REALMGATE_READER_SECRET: env.REALMGATE_READER_SECRET })
  t.match(await runWorkflow('Realm drift'), { code: 0, stdout: 'No change in access' })

  await realm.admin('POST', '/roles/auditor/composites', [
    await realm.admin('GET', '/roles/finance'),
  ])
  t.match(await runWorkflow('Realm drift'), {
    code: 1,
    stdout: /auditor now includes finance.*0 errors/s,
  })
  const drift = await sh(text('diff realm.json $KEYCLOAK_ISSUER'), env)
  t.strictSame([drift.code, drift.stdout], [1, text('1 gain.')])

  await commitBase(cwd)
  await shell(text('realmgate export'), cwd, env)
  writeFileSync(join(cwd, 'app.js'), read('app.js').replace(/\{ anyRole: .*?\] \}/, "'public'"))
  await mergePullRequest(cwd)
  t.match(await runWorkflow('pull_request', { GITHUB_STEP_SUMMARY: 'summary.md' }), {
    code: 1,
    stdout: '0 errors',
  })
  t.match(
    read('summary.md'),
    /^### Access review: 1 route becomes public, 1 gain\n\n```diff\n! GET \/orders becomes public.*\+ holders of the role auditor gain POST \/refunds/s,
  )
})
