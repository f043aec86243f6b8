import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { until } from '../../support/app.js'
import { freshCheckout, shell } from '../../support/checkout.js'
import { run, startServer } from '../../support/cli.js'
import { block, save } from '../../support/docs.js'

const cwd = await freshCheckout()

t.test(
  'in a fresh checkout, the first command serves, the requests give what is shown, and the commands of the tools run',
  async (t) => {
    const server = await startServer(t, ['sh', '-c', block('README.md', 'npm run dev')], {
      cwd,
      env: { PORT: '0', npm_config_prefer_offline: 'true' },
    })
    const [, issuerPort] = await until(() =>
      /Issuer +http:\/\/localhost:(\d+)/.exec(server.seen.stdout),
    )
    const ports = { 3000: new URL(server.url).port, 8080: issuerPort }
    t.equal(
      await shell(block('docs/demo.md', 'TOKEN=', ports), cwd),
      block('docs/demo.md', 'Something from admin!'),
    )
    t.match(
      await run(
        [
          'sh',
          '-c',
          block('docs/demo.md', 'TOKEN=', ports) +
            block('docs/demo.md', 'realmgate explain', ports),
        ],
        { cwd },
      ),
      {
        code: 1,
        stdout: 'Refused on GET /super-admin/something: 403 role_missing.',
      },
    )

    const env = { KEYCLOAK_ISSUER: `http://localhost:${issuerPort}/realms/demo` }
    const explained = await shell(block('docs/tools.md', 'realmgate explain', ports), cwd, env)
    t.match(explained, 'Accepted on GET /admin/something')
    t.match(await shell(block('docs/tools.md', 'realmgate routes'), cwd), /super-admin/)
    await t.resolves(shell(block('docs/tools.md', 'realmgate check'), cwd))
    t.equal(
      await shell(block('docs/tools.md', 'curl -H', ports), cwd, { KEYCLOAK_PORT: issuerPort }),
      'Something from admin!',
    )
    const service = await startServer(
      t,
      ['sh', '-c', block('docs/service.md', 'KEYCLOAK_AUDIENCE=demo-api', ports)],
      { cwd, env: { PORT: '0' } },
    )
    t.equal(
      await service.outcome(
        '/admin/something',
        (await shell('npx --no realmgate token admin', cwd, env)).trim(),
      ),
      'ok',
    )
  },
)

t.test('the example app runs, refuses as shown, and passes its test', async (t) => {
  save(cwd, block('README.md', '// app.js'), block('README.md', '// app.test.js'))
  t.match(await shell('node --test --test-reporter tap app.test.js', cwd), '# pass 1\n# fail 0')
  const server = await startServer(t, 'npx --no realmgate dev --app app.js'.split(' '), {
    cwd,
    env: { PORT: '0' },
  })
  const [, KEYCLOAK_ISSUER] = await until(() => /Issuer +(\S+)/.exec(server.seen.stdout))
  const token = (await shell('npx --no realmgate token user', cwd, { KEYCLOAK_ISSUER })).trim()
  t.equal(
    `${await (await server.get('/admin/something', token)).text()}\n`,
    block('README.md', '"statusCode":403'),
  )
  const [line] = await until(() => /.*realmgate: refused.*/.exec(server.seen.stdout))
  t.match(JSON.parse(line), {
    ...JSON.parse(block('README.md', 'realmgate: refused')),
    hint: 'Role mapping',
  })
})

t.test('diff prints what is shown', async (t) => {
  const { code, stdout } = await run(['sh', '-c', block('README.md', 'realmgate diff')], { cwd })
  t.strictSame([code, stdout], [1, block('README.md', '2 gains')])
})

t.test('the test command runs, says what it skips, and in CI fails for it', async (t) => {
  // The first command has installed already. Two files, or it would run this test again. The second needs Redis, which is hidden from it.
  const files = '-- test/unit/options.test.ts test/integration/redis/store.test.ts'
  writeFileSync(
    join(cwd, 'test/support/redis.ts'),
    "import { cannotRun } from './needs.js'\nexport const startRedis = await Promise.all([cannotRun('no Redis here'), cannotRun('nor more')])\n",
  )
  t.match(
    await shell(
      `${block('README.md', 'npm test').trim().replace('npm ci && ', '')} ${files}`,
      cwd,
      { CI: '' },
    ),
    /Skipped test\/integration\/redis\/store.test.ts: no Redis here\n\d+ passed, 0 failed, 1 skipped\n$/,
  )
  t.match(await run(['sh', '-c', `npm test ${files}`], { cwd, env: { CI: 'true' } }), {
    code: 1,
    stdout: /\n\d+ passed, [1-9] failed\n$/,
  })
})
