// Importing this skips the test file where no PostgreSQL can be started.
import { execFileSync } from 'node:child_process'
import { chownSync, existsSync, readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { hasDocker, startContainer } from '../../src/testing/keycloak/docker.js'
import {
  findProgram,
  findFreePort,
  createTempFolder,
  startProcess,
  waitUntilUp,
} from '../../scripts/servers/process.js'
import { cannotRun } from './needs.js'

// Debian keeps the server's programs off the PATH.
const DEBIAN = '/usr/lib/postgresql'
const initdb =
  findProgram('initdb') ??
  (existsSync(DEBIAN)
    ? readdirSync(DEBIAN)
        .map((version) => join(DEBIAN, version, 'bin/initdb'))
        .findLast(existsSync)
    : undefined)
if (!(await hasDocker()) && !initdb) {
  await cannotRun('PostgreSQL needs a Docker engine, or initdb on the PATH')
}

/** An empty PostgreSQL of the test's own. Gives its URL. */
export async function startPostgres(t) {
  if (await hasDocker()) {
    const [{ Wait }, port] = [await import('testcontainers'), await findFreePort()]
    const configure = (container) =>
      container
        .withEnvironment({ POSTGRES_HOST_AUTH_METHOD: 'trust' })
        .withWaitStrategy(Wait.forLogMessage(/ready to accept connections/, 2))
    t.teardown(
      (await startContainer({ image: 'postgres:17-alpine', containerPort: 5432, port, configure }))
        .stop,
    )
    return `postgres://postgres@127.0.0.1:${port}/postgres`
  }
  const [folder, port] = [createTempFolder(), await findFreePort()]
  // It refuses to run as root.
  const idOf = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  const user = process.getuid() === 0 ? { uid: idOf('-u'), gid: idOf('-g') } : undefined
  if (user) chownSync(folder, user.uid, user.gid)
  execFileSync(
    initdb,
    ['-D', 'data', '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--locale=C', '--no-sync'],
    {
      cwd: folder,
      stdio: 'ignore',
      ...user,
    },
  )
  const server = startProcess(
    [
      join(dirname(initdb), 'postgres'),
      '-D',
      'data',
      '-h',
      '127.0.0.1',
      '-p',
      String(port),
      '-k',
      '',
    ],
    {
      cwd: folder,
      ...user,
    },
  )
  t.teardown(server.stop)
  await waitUntilUp('PostgreSQL', server, async () =>
    server.output().includes('ready to accept connections'),
  )
  return `postgres://postgres@127.0.0.1:${port}/postgres`
}
