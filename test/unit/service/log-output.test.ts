// The service when nothing reads its standard output.
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { constants, openSync } from 'node:fs'
import { Socket } from 'node:net'
import { join } from 'node:path'
import t from 'tap'
import { findFreePort, createTempFolder } from '../../../scripts/servers/process.js'
import { times, until } from '../../support/app.js'
import { cleanEnv, CLI } from '../../support/cli.js'
import { startRealm } from '../../support/issuer.js'

const realm = await startRealm(t)
/** Each makes a line of 20 KB, so that together they overflow the pipe and the buffer. */
const REQUESTS = 400

async function flood(t, stdout) {
  const [PORT, METRICS_PORT] = [await findFreePort(), await findFreePort()]
  const env = cleanEnv({ KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api', PORT, METRICS_PORT })
  const child = spawn(process.execPath, [CLI, 'serve'], {
    env,
    cwd: createTempFolder(),
    stdio: ['ignore', stdout, 'ignore'],
  })
  t.teardown(() => child.kill('SIGKILL'))
  const get = async (path, port = PORT) =>
    (await fetch(`http://127.0.0.1:${port}${path}`, { signal: AbortSignal.timeout(20_000) })).text()
  await until(() => get('/health/live').catch(() => false), 120)
  for (let sent = 0; sent < REQUESTS; sent += 10) {
    await times(10, () => get(`/${'x'.repeat(20_000)}`))
  }
  const dropped = Number(
    /^realmgate_log_lines_dropped_total (\d+)/m.exec(await get('/metrics', METRICS_PORT))?.[1],
  )
  t.ok(dropped > 0, `${dropped} lines dropped`)
  return { child, dropped }
}

t.test('it keeps answering and obeys SIGTERM, whether the reader stalls or has gone', async (t) => {
  const fifo = join(createTempFolder(), 'log')
  execFileSync('mkfifo', [fifo])
  const reader = new Socket({
    fd: openSync(fifo, constants.O_RDONLY | constants.O_NONBLOCK),
    writable: false,
  }).pause()
  for (const name of ['stalls', 'has gone']) {
    const output = openSync(fifo, 'w')
    if (name === 'has gone') reader.destroy()
    const { child } = await flood(t, output)
    child.kill('SIGTERM')
    t.same(await once(child, 'exit', { signal: AbortSignal.timeout(20_000) }), [0, null], name)
  }
})

t.test(
  'a reader that comes back gets whole lines, and the number of those that were dropped',
  async (t) => {
    const { child, dropped } = await flood(t, 'pipe')
    let output = ''
    child.stdout.setEncoding('utf8').on('data', (chunk) => (output += chunk))
    await until(() => output.includes('were dropped'))
    child.kill('SIGTERM')
    await once(child, 'close')
    const lines = output
      .trimEnd()
      .split('\n')
      .map((line) => JSON.parse(line))
    const reported = lines.reduce((sum, line) => sum + (line.dropped ?? 0), 0)
    t.same([reported >= dropped, lines.at(-1).msg], [true, 'Shutting down'])
  },
)
