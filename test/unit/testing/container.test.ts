// What is asked of a container engine. No real one is involved.
import t from 'tap'
import { realmgate } from '../../support/cli.js'
import { startFakeDocker } from '../../support/fake-docker.js'

async function dev(docker, env = {}) {
  const { code, stderr } = await realmgate(['dev', '--keycloak'], {
    ownProcess: true,
    env: { ...docker.env, KEYCLOAK_RUNTIME: 'docker', PORT: '0', ...env },
  })
  return { code, stderr, ...docker.containers.at(-1) }
}

t.test('a container has a limited heap, and its log explains its exit', async (t) => {
  const result = await dev(await startFakeDocker(t, { log: 'ERROR: out of disk space\n' }))
  t.match(result, { code: 2, stderr: 'ERROR: out of disk space' })
  t.match(result.Env.join('\n'), /JAVA_OPTS_KC_HEAP=.*-Xmx512m/)
  t.match(Object.values(result.HostConfig.PortBindings), [[{ HostIp: '127.0.0.1' }]])
})

t.test('on an engine of another host, the administrator has no known password', async (t) => {
  const { Env, HostConfig } = await dev(await startFakeDocker(t), {
    TESTCONTAINERS_HOST_OVERRIDE: '127.0.0.2',
  })
  t.match(Env.join('\n'), /KC_BOOTSTRAP_ADMIN_PASSWORD=[\w-]{36}$/m)
  t.match(Object.values(HostConfig.PortBindings), [[{ HostIp: undefined, HostPort: '0' }]])
})
