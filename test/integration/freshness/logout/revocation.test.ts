import { setTimeout as sleep } from 'node:timers/promises'
import { decodeJwt } from 'jose'
import t from 'tap'
import { findFreePort } from '../../../../scripts/servers/process.js'
import { until } from '../../../support/app.js'
import { serve } from '../../../support/cli.js'
import {
  callbackHost,
  codeFlow,
  createRealm,
  demoRealm,
  grant,
  serviceToken,
} from '../../../support/keycloak.js'
import { cookieJar } from '../../../support/login-form.js'
import { startRedis } from '../../../support/redis.js'

const REVOKED = '401 token_revoked'
const redis = await startRedis(t)
const PORT = String(await findFreePort())
const wired = demoRealm({ REALMGATE_CALLBACK_URL: `http://${callbackHost}:${PORT}` })
const realm = await createRealm(t, wired)
const env = { ...realm.env, KEYCLOAK_LOGOUT_CLIENTS: 'demo-cli,demo-docs', REDIS_URL: redis.url }

async function start(t, more) {
  const server = await serve(t, { ...env, ...more })
  await server.ready()
  return server
}
// Keycloak calls the first; the second hears only through Redis.
const servers = [await start(t, { PORT }), await start(t)]
const everywhere = (token, among = servers) =>
  Promise.all(among.map((server) => server.outcome('/me', token)))
const logOut = ({ refresh_token }, { issuer } = realm) =>
  fetch(`${issuer}/protocol/openid-connect/logout`, {
    method: 'POST',
    body: new URLSearchParams({ client_id: 'demo-cli', refresh_token }),
  })
/** Tokens count time in whole seconds. */
const nextSecond = () => sleep(1050 - (Date.now() % 1000))

async function signedIn(username, form) {
  const tokens = await realm.signIn(username, form)
  if ((await everywhere(tokens.access_token)).join() !== 'ok,ok') {
    throw new Error(`a new token of ${username} was refused`)
  }
  return tokens
}

/** The promise is one second from Keycloak's answer. */
async function afterOneSecond(...tokens) {
  await sleep(1000)
  return new Set((await Promise.all(tokens.map((token) => everywhere(token)))).flat())
}
const ended = []

t.test(
  "a user's logout ends that session on both processes, and leaves the other session",
  async (t) => {
    const [one, two] = [await signedIn('user'), await signedIn('user')]
    await logOut(one)
    t.same(await afterOneSecond(one.access_token), new Set([REVOKED]))
    t.same(await everywhere(two.access_token), ['ok', 'ok'])
    ended.push(one.access_token)
  },
)

t.test('an admin ends a session, or logs a user out', async (t) => {
  const [session, user] = [await signedIn('admin'), await signedIn('guest')]
  await realm.admin('DELETE', `/sessions/${decodeJwt(session.access_token).sid}`)
  await realm.admin('POST', `/users/${await realm.userId('guest')}/logout`)
  t.same(await afterOneSecond(session.access_token, user.access_token), new Set([REVOKED]))
  ended.push(session.access_token, user.access_token)
})

t.test('a third process, started afterwards, refuses them from its first request', async (t) => {
  const third = await start(t)
  for (const token of ended) t.equal(await third.outcome('/me', token), REVOKED)
})

t.test('an offline token that is refreshed after the logout works', async (t) => {
  const id = await realm.clientId('demo-docs')
  const offlineRole = await realm.admin('GET', '/roles/offline_access')
  await realm.admin('POST', `/users/${await realm.userId('super-admin')}/role-mappings/realm`, [
    offlineRole,
  ])
  await realm.admin('POST', `/clients/${id}/scope-mappings/realm`, [offlineRole])
  const jar = cookieJar()
  const online = await codeFlow(realm.issuer, 'super-admin', {}, jar)
  const offline = await codeFlow(
    realm.issuer,
    'super-admin',
    { scope: 'openid offline_access' },
    jar,
  )
  await jar.fetch(`${realm.issuer}/protocol/openid-connect/logout?id_token_hint=${online.id_token}`)
  t.same(await afterOneSecond(online.access_token, offline.access_token), new Set([REVOKED]))
  const refreshed = await grant(realm.issuer, {
    grant_type: 'refresh_token',
    client_id: 'demo-docs',
    refresh_token: offline.refresh_token,
  })
  t.equal(decodeJwt(refreshed.access_token).sid, decodeJwt(offline.access_token).sid)
  t.same(await everywhere(refreshed.access_token), ['ok', 'ok'])
})

t.test('Redis is killed and restarted empty: nobody forgets, and all converge', async (t) => {
  const during = await signedIn('user')
  await redis.kill()
  await logOut(during)
  t.equal(
    await servers[0].outcome('/me', during.access_token),
    REVOKED,
    'at once where Keycloak said so',
  )
  for (const token of ended) t.same(await everywhere(token), [REVOKED, REVOKED])
  await redis.restart()
  const all = [...servers, await start(t)]
  for (const token of [...ended, during.access_token]) {
    await until(async () => (await everywhere(token, all)).every((found) => found === REVOKED))
  }
  t.same(await everywhere((await realm.signIn('user')).access_token, all), ['ok', 'ok', 'ok'])
})

t.test("another realm's events, and real tokens in an event's place, change nothing", async (t) => {
  const tokens = await signedIn('user', { scope: 'openid' })
  const foreign = await createRealm(t, wired)
  const refusals = () => servers[0].seen.stdout.split('a logout event was not accepted').length - 1
  const before = refusals()
  await nextSecond()
  await logOut(await foreign.signIn('user'), foreign)
  await foreign.admin('POST', '/logout-all')
  await until(() => refusals() >= before + 2)
  for (const token of [tokens.id_token, tokens.access_token]) {
    t.equal(
      (
        await fetch(`${servers[0].url}/auth/backchannel-logout`, {
          method: 'POST',
          body: new URLSearchParams({ logout_token: token }),
        })
      ).status,
      400,
    )
    t.equal(
      (await fetch(`${servers[0].url}/auth/k_logout`, { method: 'POST', body: token })).status,
      400,
    )
  }
  t.same(await afterOneSecond(tokens.access_token), new Set(['ok']))
})

t.test(
  "a push for a login client covers that client's tokens; signing everyone out covers all",
  async (t) => {
    const [user, job] = [
      (await signedIn('user')).access_token,
      await serviceToken(realm.issuer, 'demo-job'),
    ]
    await nextSecond()
    const id = await realm.clientId('demo-cli')
    await realm.admin('PUT', `/clients/${id}`, { notBefore: Math.floor(Date.now() / 1000) })
    await realm.admin('POST', `/clients/${id}/push-revocation`)
    t.same(await afterOneSecond(user), new Set([REVOKED]))
    t.same(await everywhere(job), ['ok', 'ok'])

    const admin = (await signedIn('admin')).access_token
    await nextSecond()
    await realm.admin('POST', '/logout-all')
    await t.resolves(signedIn('user'), 'a new login works at once')
    t.same(await afterOneSecond(admin, job), new Set([REVOKED]))
    t.equal(await (await start(t)).outcome('/me', admin), REVOKED)
  },
)

t.test(
  'Keycloak sends nothing for a revoked token, a changed user, or a client with front-channel logout',
  async (t) => {
    const [revoked, disabled, changed, deleted] = [
      await signedIn('user'),
      await signedIn('admin'),
      await signedIn('super-admin'),
      await signedIn('guest'),
    ]
    await fetch(`${realm.issuer}/protocol/openid-connect/revoke`, {
      method: 'POST',
      body: new URLSearchParams({ client_id: 'demo-cli', token: revoked.access_token }),
    })
    await realm.admin('PUT', `/users/${await realm.userId('admin')}`, { enabled: false })
    await realm.admin('DELETE', `/users/${await realm.userId('guest')}`)
    const user = `/users/${await realm.userId('super-admin')}`
    await realm.admin('DELETE', `${user}/role-mappings/realm`, [
      await realm.admin('GET', '/roles/SUPER_ADMIN'),
    ])
    await realm.admin('PUT', `${user}/reset-password`, { type: 'password', value: 'another' })

    await realm.admin('PUT', `/clients/${await realm.clientId('demo-cli')}`, {
      frontchannelLogout: true,
    })
    const frontChannel = await signedIn('user')
    await logOut(frontChannel)
    t.same(
      await afterOneSecond(
        ...[revoked, disabled, changed, deleted, frontChannel].map(
          ({ access_token }) => access_token,
        ),
      ),
      new Set(['ok']),
    )
  },
)
