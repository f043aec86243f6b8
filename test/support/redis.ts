// Importing this skips the test file where no Redis can be started.
import { createClient } from '@redis/client'
import { hasDocker, startContainer } from '../../src/testing/keycloak/docker.js'
import {
  findProgram,
  findFreePort,
  createTempFolder,
  startProcess,
  waitUntilUp,
} from '../../scripts/servers/process.js'
import { cannotRun } from './needs.js'

if (!(await hasDocker()) && !findProgram('redis-server')) {
  await cannotRun('Redis needs a Docker engine, or redis-server on the PATH')
}

async function launch(port, flags) {
  if (await hasDocker()) {
    const configure = (container) => container.withCommand(['redis-server', ...flags])
    return (await startContainer({ image: 'redis:7-alpine', containerPort: 6379, port, configure }))
      .stop
  }
  const server = startProcess(
    ['redis-server', '--bind', '127.0.0.1', '--port', String(port), '--save', '', ...flags],
    {
      cwd: createTempFolder(),
    },
  )
  await waitUntilUp('Redis', server, async () =>
    server.output().includes('Ready to accept connections'),
  )
  return server.stop
}

/** A Redis of the test's own, which keeps nothing. */
export async function startRedis(t, flags = []) {
  const port = await findFreePort()
  const url = `redis://127.0.0.1:${port}`
  let stop = await launch(port, flags)
  t.teardown(() => stop())
  return {
    url,
    port,
    kill: () => stop(),
    restart: async () => void (stop = await launch(port, flags)),
    async client() {
      const client = createClient({ url, socket: { reconnectStrategy: () => 50 } }).on(
        'error',
        () => {},
      )
      t.teardown(() => client.destroy())
      return client.connect()
    },
  }
}
