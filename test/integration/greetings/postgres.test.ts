import t from 'tap'
import { openPostgres } from '../../../examples/greetings/src/database.js'
import { migrate } from '../../../examples/greetings/src/migrate.js'
import { times } from '../../support/app.js'
import { runGreetings, testGreetingsApi } from '../../support/greetings.js'
import { startPostgres } from '../../support/postgres.js'

t.test('on PostgreSQL', async (t) => {
  const DATABASE_URL = await startPostgres(t)
  const database = openPostgres(DATABASE_URL, () => {})
  t.teardown(database.close)
  await times(4, () => migrate(database))
  t.strictSame(
    await database.query('SELECT version FROM schema_versions'),
    [{ version: 1 }],
    'instances that start together migrate once',
  )

  const env = await testGreetingsApi(t, { DATABASE_URL })
  await database.query('INSERT INTO schema_versions (version) VALUES (999)')
  t.match(await runGreetings(env), { code: 1, stderr: /schema version 999/ })
})
