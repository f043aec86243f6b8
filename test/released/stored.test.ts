// What the last release's own code writes, today's code reads.
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { scratchFolder } from '../../scripts/servers/process.js'
import browser from '../../src/browser/index.js'
import { redisStore } from '../../src/redis/index.js'
import { startTestIssuer } from '../../src/testing/index.js'
import { ask, bareApp, bearer, guardedApp, handler, outcome, times, until } from '../support/app.js'
import { dpopHeaders, dpopKey, logoutToken, postLogout, postPush, push } from '../support/events.js'
import { GREETINGS_REALM, startGreetings } from '../support/greetings.js'
import { now, roles, startRealm } from '../support/issuer.js'
import { startRedis } from '../support/redis.js'
import { RELEASED_FOLDER } from '../support/released.js'

const released = (file) => import(pathToFileURL(join(RELEASED_FOLDER, 'dist', file)).href)
const realm = await startRealm(t)

t.test('a session cookie, in several parts', async (t) => {
  const options = {
    clientId: 'web',
    clientSecret: 'secret',
    appUrl: 'https://app.example',
    cookieSecrets: ['s'.repeat(32)],
    sameSite: 'lax',
  }
  const many = Array.from({ length: 300 }, (_, index) => `role-${index}`)
  const session = { accessToken: await realm.token(roles(...many)), refreshToken: 'r', renewAt: now() + 200, expiresAt: now() + 1000 }
  const cookies = new (await released('browser/cookies.js')).Cookies(options, realm.url, 12_000)
  const writer = bareApp(t).get('/', (_request, reply) => cookies.writeSession(reply, session))
  const parts = (await ask(writer, '/')).cookies.filter(({ value }) => value).map(({ name, value }) => `${name}=${value}`)
  t.ok(parts.length > 1)

  const app = await guardedApp(t, realm.options, (app) => app.register(browser, options).after(() => app.get('/', handler)))
  t.same((await ask(app, '/', undefined, { headers: { cookie: parts.join('; ') } })).json().principal.roles, many)
})

t.test('a Redis stream with each kind of entry, and a used proof', async (t) => {
  const client = await (await startRedis(t)).client()
  const options = { ...realm.options, logoutClients: ['web', 'mobile'], resourceUrl: 'https://api.example' }
  const writer = bareApp(t)
  await writer.register((await released('index.js')).default, {
    ...options,
    revocation: { store: (await released('revocation/redis.js')).redisStore(client) },
  })
  await writer.get('/', handler).ready()
  await until(writer.realmgate.isReady)
  const iat = now() - 10
  await postLogout(writer, logoutToken(realm, { sid: 'ended' }))
  await postLogout(writer, logoutToken(realm, { sub: 'gone' }))
  await postPush(writer, push(realm, { resource: 'mobile' }))
  await postPush(writer, push(realm, { notBefore: iat - 10 }))
  const key = await dpopKey()
  const bound = await realm.token({ typ: 'DPoP', cnf: key.cnf })
  const proven = { headers: await dpopHeaders(bound, key.proof('https://api.example/', bound)) }
  t.equal(await outcome(writer, '/', undefined, proven), 'ok')
  await writer.close()

  const app = await guardedApp(t, { ...options, revocation: { store: redisStore(client) } })
  const claims = [{ sid: 'ended' }, { sub: 'gone' }, { azp: 'mobile' }, { iat: iat - 11 }, {}]
  t.same(await times(5, (at) => outcome(app, '/', realm.token({ iat, ...claims[at] }), { concurrent: true })), [
    ...Array(4).fill('401 token_revoked'),
    'ok',
  ])
  t.equal(await outcome(app, '/', undefined, proven), '401 proof_invalid')
})

t.test('a Greetings database', async (t) => {
  const issuer = await startTestIssuer({ realmFile: GREETINGS_REALM })
  t.teardown(issuer.close)
  const env = { KEYCLOAK_ISSUER: issuer.url, DATA_FOLDER: scratchFolder() }
  const token = await issuer.token({ username: 'acme-user' })
  const read = (server) => Promise.all(['/api/greetings', '/api/profiles/me'].map(async (path) => (await server.get(path, token)).json()))

  const writer = await startGreetings(t, env, join(RELEASED_FOLDER, 'examples/greetings'))
  const headers = { ...bearer(token), 'content-type': 'application/json' }
  await fetch(`${writer.url}/api/greetings`, { method: 'POST', headers, body: JSON.stringify({ text: 'Grüße 👋' }) })
  const written = await read(writer)
  t.has(written, [{ greetings: [{ text: 'Grüße 👋', author: 'acme-user', canDelete: true }] }, { company: 'Acme' }])
  await writer.kill('SIGTERM')
  t.strictSame(await read(await startGreetings(t, env)), written)
})
