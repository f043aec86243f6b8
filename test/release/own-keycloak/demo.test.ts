// The demo's commands that start a Keycloak of their own.
import { spawn } from 'node:child_process'
import t from 'tap'
import { canRunWithJava } from '../../../src/testing/keycloak/distribution.js'
import { findFreePort } from '../../../scripts/servers/process.js'
import { until } from '../../support/app.js'
import { installedCheckout, shell } from '../../support/checkout.js'
import { cleanEnv, run, startServer } from '../../support/cli.js'
import { startFakeDocker } from '../../support/fake-docker.js'
import { authorize, cookieJar } from '../../support/login-form.js'
import { cannotRun } from '../../support/needs.js'
import { block } from '../../support/docs.js'

if (!canRunWithJava()) await cannotRun('Keycloak needs Java 17 or newer with Maven here')

const cwd = await installedCheckout()
const ports = { 3000: String(await findFreePort()), 8080: String(await findFreePort()) }
const env = { PORT: ports[3000], KEYCLOAK_PORT: ports[8080] }
const isGone = (port) => until(() => findFreePort(Number(port)).catch(() => false), 60)

t.test(
  'KEYCLOAK_RUNTIME chooses; under Docker Desktop the port is asked for on loopback, with no host network',
  async (t) => {
    const docker = await startFakeDocker(t)
    const launch = (KEYCLOAK_RUNTIME) =>
      run(['sh', '-c', block('docs/demo.md', 'npm run keycloak')], {
        cwd,
        env: { ...env, ...docker.env, KEYCLOAK_RUNTIME },
      })
    t.match(await launch('podman'), { code: 1, stderr: 'KEYCLOAK_RUNTIME must be docker or java' })
    t.match(await launch('docker'), {
      code: 1,
      stderr: /in Docker(?!.*Java).*no container can run here/s,
    })
    const { HostConfig, Env } = docker.containers.find(({ Image }) => Image.includes('keycloak'))
    t.strictSame(
      [HostConfig.PortBindings, HostConfig.NetworkMode],
      [{ [`${ports[8080]}/tcp`]: [{ HostIp: '127.0.0.1', HostPort: ports[8080] }] }, undefined],
    )
    t.ok(Env.includes(`REALMGATE_CALLBACK_URL=http://host.docker.internal:${ports[3000]}`))
  },
)

t.test(
  'when the container fails, Java serves the same requests, and does not outlive a launcher that is killed',
  async (t) => {
    const docker = await startFakeDocker(t)
    const launcher = spawn('sh', ['-c', block('docs/demo.md', 'npm run keycloak')], {
      cwd,
      env: cleanEnv({ ...env, ...docker.env }),
      detached: true,
    })
    let output = ''
    for (const stream of [launcher.stdout, launcher.stderr]) {
      stream.on('data', (chunk) => (output += chunk))
    }
    try {
      await until(() => output.includes('npm start') || launcher.exitCode !== null, 400)
      t.match(
        output,
        /Starting Keycloak 26\.7\.3 in Docker.*did not come up.*as a Java process.*Keycloak is up/s,
      )
      await startServer(t, ['sh', '-c', block('docs/demo.md', 'KEYCLOAK_ISSUER=', ports)], {
        cwd,
        env,
      })
      t.equal(
        await shell(block('docs/demo.md', 'TOKEN=', ports), cwd),
        block('docs/demo.md', 'Something from admin!'),
      )
      const lastCall = block('docs/demo.md', 'KEYCLOAK=', ports).trim().split('\n').at(-1)
      // On a busy machine three seconds may be too few, so the last call is repeated.
      const again = `for try in $(seq 30); do ${lastCall} | grep token_inactive && break; sleep 1; done`
      t.ok(
        (
          await shell(
            `${block('docs/demo.md', 'TOKEN=', ports)}${block('docs/demo.md', 'KEYCLOAK=', ports)}${again}`,
            cwd,
          )
        ).endsWith(block('docs/demo.md', 'token_inactive')),
      )
    } finally {
      process.kill(-launcher.pid, 'SIGKILL')
    }
    await t.resolves(isGone(ports[8080]))
  },
)

t.test('one command starts Greetings with Keycloak, and Ctrl-C stops both', async (t) => {
  const command = block('docs/demo.md', 'npm run greetings')
  t.equal(block('examples/greetings/README.md', 'npm run greetings'), command)
  const start = (PORT) => startServer(t, ['sh', '-c', command], { cwd, env: { ...env, PORT } })
  const loginUrl = async (jar, app, query = '') =>
    (await jar.fetch(`${app}/auth/login${query}`)).headers.get('location')
  async function signIn(app, username) {
    const jar = cookieJar()
    await jar.fetch(await authorize(await loginUrl(jar, app), username))
    return jar
  }
  async function signUp(app, username) {
    const [jar, atKeycloak] = [cookieJar(), cookieJar()]
    const form = await (await atKeycloak.fetch(await loginUrl(jar, app, '?prompt=create'))).text()
    const fields = {
      username,
      email: `${username}@example.com`,
      password: username,
      'password-confirm': username,
    }
    const action = /action="([^"]+)"/.exec(form)[1].replaceAll('&amp;', '&')
    const response = await atKeycloak.fetch(action, {
      method: 'POST',
      body: new URLSearchParams(fields),
    })
    return response.status === 302
      ? 'registered'
      : /already exists/.exec(await response.text())?.[0]
  }

  const server = await start(env.PORT)
  const app = `http://localhost:${env.PORT}`
  t.has(await (await (await signIn(app, 'acme-user')).fetch(`${app}/api/profiles/me`)).json(), {
    username: 'acme-user',
    company: 'Acme',
  })
  t.equal(await signUp(app, 'newcomer'), 'registered')
  const jar = await signIn(app, 'newcomer')
  await jar.fetch(`${app}/api/greetings`, {
    method: 'POST',
    headers: { origin: app, 'content-type': 'application/json' },
    body: '{"text":"Mine"}',
  })
  await server.kill('SIGINT')
  await t.resolves(Promise.all([isGone(ports[3000]), isGone(ports[8080])]))

  await t.test('an account outlasts a restart, even on another port', async (t) => {
    const port = String(await findFreePort())
    const moved = `http://localhost:${port}`
    await start(port)
    t.equal((await jar.fetch(`${moved}/api/profiles/me`)).status, 200, 'and so does its session')
    t.equal(await signUp(moved, 'newcomer'), 'already exists')
    t.has(await (await (await signIn(moved, 'newcomer')).fetch(`${moved}/api/greetings`)).json(), {
      greetings: [{ author: 'newcomer', text: 'Mine', canDelete: true }],
    })
  })
})
