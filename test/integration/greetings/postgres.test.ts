import { pathToFileURL } from 'node:url'
import t from 'tap'
import { tsImport } from 'tsx/esm/api'
import { times } from '../../support/app.js'
import { runGreetings, testGreetingsApi } from '../../support/greetings.js'
import { startPostgres } from '../../support/postgres.js'

// Not bundled with this test, because the example finds its dependencies and files by its own path.
const importExample = (file) =>
  tsImport(pathToFileURL(`examples/greetings/src/${file}`).href, import.meta.url)
const { openPostgres } = await importExample('database.ts')
const { migrate } = await importExample('migrate.ts')

t.test('on PostgreSQL', async (t) => {
  const DATABASE_URL = await startPostgres(t)
  const database = openPostgres(DATABASE_URL, () => {})
  t.teardown(database.close)
  await times(4, () => migrate(database))
  t.strictSame(
    await database.query('SELECT version FROM schema_versions ORDER BY version'),
    [{ version: 1 }, { version: 2 }],
    'instances that start together migrate once',
  )

  const env = await testGreetingsApi(t, { DATABASE_URL })
  await database.query('INSERT INTO schema_versions (version) VALUES (999)')
  t.match(await runGreetings(env), { code: 1, stderr: /schema version 999/ })
})
