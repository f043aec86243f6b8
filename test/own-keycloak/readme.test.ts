// The README's commands that start a Keycloak of their own.
import { spawn } from 'node:child_process'
import t from 'tap'
import { freePort } from '../../scripts/servers/process.js'
import { until } from '../support/app.js'
import { freshCheckout, shell } from '../support/checkout.js'
import { cleanEnv, startServer } from '../support/cli.js'
import '../support/keycloak.js'
import { authorize, cookieJar } from '../support/login-form.js'
import { block } from '../support/readme.js'

const cwd = await freshCheckout()
await shell('npm ci', cwd)
const ports = { 3000: String(await freePort()), 8080: String(await freePort()) }
const env = { PORT: ports[3000], KEYCLOAK_PORT: ports[8080] }
const isGone = (port) => until(() => freePort(Number(port)).catch(() => false), 60)

t.test('the same requests work on Keycloak, which does not outlive a launcher that is killed', async (t) => {
  const launcher = spawn('sh', ['-c', block('keycloak')], { cwd, env: cleanEnv(env), detached: true })
  let output = ''
  for (const stream of [launcher.stdout, launcher.stderr]) stream.on('data', (chunk) => (output += chunk))
  try {
    await until(() => output.includes('npm start') || launcher.exitCode !== null, 400)
    t.match(output, /Starting Keycloak 26\.7\.3.*Keycloak is up/s)
    await startServer(t, ['sh', '-c', block('serve', ports)], { cwd, env })
    t.equal(await shell(block('calls', ports), cwd), block('answers'))
  } finally {
    process.kill(-launcher.pid, 'SIGKILL')
  }
  await t.resolves(isGone(ports[8080]))
})

t.test('one command starts Greetings with Keycloak, and Ctrl-C stops both', async (t) => {
  const server = await startServer(t, ['sh', '-c', block('greetings')], { cwd, env })
  const [app, jar] = [`http://localhost:${env.PORT}`, cookieJar()]
  await jar.fetch(await authorize((await jar.fetch(`${app}/auth/login`)).headers.get('location'), 'acme-user'))
  t.has(await (await jar.fetch(`${app}/api/profiles/me`)).json(), { username: 'acme-user', company: 'Acme' })
  await server.kill('SIGINT')
  await t.resolves(Promise.all([isGone(ports[3000]), isGone(ports[8080])]))
})
