import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { runGreetings, testGreetingsApi } from '../../support/greetings.js'

t.test('on PGlite', async (t) => {
  const env = await testGreetingsApi(t, { DATA_FOLDER: createTempFolder() })
  t.match(await runGreetings(env), { code: 1, stderr: /Several instances need DATABASE_URL/ })
  t.match(await runGreetings({ ...env, COOKIE_SECRETS: '' }), {
    code: 1,
    stderr: 'greetings: COOKIE_SECRETS is required\n',
  })
})
