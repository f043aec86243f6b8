// What the real Keycloak's saved events can vouch for after a start.
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { guardedApp, outcome } from '../../../support/app.js'
import { createRealm, demoRealm } from '../../../support/keycloak.js'
import { countPolls } from '../../../support/polls.js'
import { person } from '../../../support/realms.js'

const INACTIVE = '401 token_inactive'

/** A realm in use, in which ann and bob have signed in. */
async function setUp(t) {
  const demo = demoRealm()
  const realm = await createRealm(t, {
    ...demo,
    users: [...demo.users, person('ann'), person('bo')],
  })
  await realm.admin('POST', '/groups', { name: 'new' })
  await realm.token('ann')
  // A token's iat is rounded down to seconds.
  await sleep(1000)
  const tokens = [await realm.token('ann'), await realm.token('bo')]
  const disableAnn = async () =>
    realm.admin('PUT', `/users/${await realm.userId('ann')}`, { enabled: false })

  /** Returns the outcome for each token, and the number of introspections. */
  async function start() {
    const counts = countPolls()
    const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
    const options = {
      ...realm.options,
      introspection,
      watch: true,
      fetch: counts.fetch,
      timeoutSeconds: 30,
    }
    const app = await guardedApp(t, options)
    return [
      await outcome(app, '/', tokens[0]),
      await outcome(app, '/', tokens[1]),
      counts.introspections,
    ]
  }
  return { realm, tokens, disableAnn, start }
}

t.test('a start re-checks only a user whom an event names', async (t) => {
  const { disableAnn, start } = await setUp(t)
  t.same(await start(), ['ok', 'ok', 0])
  await disableAnn()
  t.same(await start(), [INACTIVE, 'ok', 1])
})

t.test('after the admin events were cleared, it re-checks everyone', async (t) => {
  const { realm, disableAnn, start } = await setUp(t)
  await disableAnn()
  await realm.admin('DELETE', '/admin-events')
  t.same(await start(), [INACTIVE, 'ok', 2])
})

t.test('after the user events were cleared, it re-checks everyone', async (t) => {
  const { realm, start } = await setUp(t)
  await realm.admin('DELETE', '/events')
  t.same(await start(), ['ok', 'ok', 2])
})

t.test('after the events were off for a while, it re-checks everyone', async (t) => {
  const realms = [await setUp(t), await setUp(t)]
  for (const [index, path] of ['', '/events/config'].entries()) {
    const { realm } = realms[index]
    await realm.admin('PUT', path, { adminEventsEnabled: false, eventsEnabled: true })
  }
  // Tokens of the next ten seconds would be re-checked for that change itself.
  await sleep(11_000)
  for (const { realm, tokens, disableAnn, start } of realms) {
    tokens.splice(0, 2, await realm.token('ann'), await realm.token('bo'))
    await disableAnn()
    await realm.admin('PUT', '', { adminEventsEnabled: true })
    t.same(await start(), [INACTIVE, 'ok', 2])
  }
})

t.test('the events API finds the last admin event before a time', async (t) => {
  const { realm } = await setUp(t)
  for (const name of ['second', 'third']) await realm.admin('POST', '/roles', { name })
  const [third] = await realm.admin('GET', '/admin-events?max=1')
  const query = `dateTo=${third.time - 1}&direction=desc&max=1`
  t.match(await realm.admin('GET', `/admin-events?${query}`), {
    length: 1,
    0: { resourcePath: 'roles/second' },
  })
})
