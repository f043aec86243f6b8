// The service with Redis as people run it.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { createServer } from 'node:tls'
import t from 'tap'
import { until } from '../../support/app.js'
import { startCable } from '../../support/cable.js'
import { realmgate, serve, startServer } from '../../support/cli.js'
import { logoutToken } from '../../support/events.js'
import { startRealm } from '../../support/issuer.js'
import { startRedis } from '../../support/redis.js'

const REVOKED = '401 token_revoked'
const realm = await startRealm(t)
const redis = await startRedis(t)
const env = {
  KEYCLOAK_ISSUER: realm.url,
  KEYCLOAK_AUDIENCE: 'api',
  KEYCLOAK_LOGOUT_CLIENTS: 'web',
  REDIS_URL: redis.url,
  PORT: '0',
}

async function logOut(server, sid) {
  const token = await realm.token({ sid })
  const body = new URLSearchParams({ logout_token: await logoutToken(realm, { sid }) })
  await fetch(`${server.url}/auth/backchannel-logout`, { method: 'POST', body })
  return token
}

t.test('a healthy boot and a logout warn of nothing', async (t) => {
  const server = await serve(t, env)
  await server.ready()
  t.equal(await server.outcome('/me', await logOut(server, 'first')), REVOKED)
  t.notMatch(server.seen.stdout, /"level":[456]0/)
  t.equal(server.seen.stderr, '')
})

t.test('rediss:// sends the server name', async (t) => {
  const cwd = t.testdir()
  const subject = ['-subj', '/CN=test', '-addext', 'subjectAltName=DNS:localhost']
  execFileSync(
    'openssl',
    ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', 'key', '-out', 'cert', ...subject],
    {
      cwd,
      stdio: 'ignore',
    },
  )
  // As hosted Redis does, this front serves only those who say which name they want.
  const front = createServer(
    { key: readFileSync(`${cwd}/key`), cert: readFileSync(`${cwd}/cert`) },
    (socket) => {
      if (socket.servername !== 'localhost') return socket.destroy()
      const back = connect(redis.port, '127.0.0.1').on('error', () => {})
      socket
        .on('error', () => back.destroy())
        .pipe(back)
        .pipe(socket)
    },
  )
  await once(front.listen(0, '127.0.0.1').unref(), 'listening')
  const server = await serve(t, {
    ...env,
    REDIS_URL: `rediss://localhost:${front.address().port}`,
    NODE_EXTRA_CA_CERTS: `${cwd}/cert`,
  })
  await t.resolves(server.ready())
  front.close()
})

t.test('a Redis that can never work ends the start with one line', async (t) => {
  const other = await startRedis(t, ['--rename-command', 'XRANGE', ''])
  const { code, stderr } = await realmgate(['serve'], { env: { ...env, REDIS_URL: other.url } })
  t.match(
    [code, stderr],
    [
      2,
      /^realmgate: REDIS_URL: this Redis cannot be used \(ERR unknown command[^\n]*6\.2[^\n]*\n$/,
    ],
  )
})

t.test(
  'with the default options, a process that was frozen catches up before it answers',
  async (t) => {
    const [other, admin, cable] = [
      await serve(t, env),
      await redis.client(),
      await startCable(t, redis.url),
    ]
    const good = await realm.token()
    for (const [name, meanwhile] of Object.entries({
      'on its connection': () => undefined,
      'on a new one, if Redis has dropped it': () =>
        admin.sendCommand(['CLIENT', 'KILL', 'TYPE', 'normal']),
      'on a new one, if a NAT has dropped it in silence': cable.silenceConnections,
    })) {
      const frozen = await startServer(t, [process.execPath, 'test/support/redis-app.js'], {
        env: { ...env, REDIS_URL: cable.url },
        cwd: '.',
      })
      await until(async () => (await frozen.outcome('/me', good)) === 'ok')
      void frozen.kill('SIGSTOP')
      const ended = await logOut(other, name)
      await meanwhile()
      await sleep(3000)
      const answers = Promise.all([frozen.outcome('/me', good), frozen.outcome('/me', ended)])
      await sleep(100)
      void frozen.kill('SIGCONT')
      t.same(await answers, ['ok', REVOKED], name)
      await frozen.kill('SIGKILL')
    }
  },
)
