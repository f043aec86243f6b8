import t from 'tap'
import { asTenants, startWatching } from '../../support/model-app.js'

const summaryOf = ({ realmgate }) => {
  const { ready, problems } = realmgate.status()
  return [ready, ...problems.map(({ code }) => code)]
}

t.test('status() follows an outage from its start to its end', async (t) => {
  const { app, server, realm, time } = await startWatching(t)
  const ages = () => app.realmgate.status().realms[0]
  t.match(app.realmgate.status(), {
    ready: true,
    problems: { length: 0 },
    realms: [{ issuer: realm.issuer }],
  })
  t.ok(ages().keyAgeSeconds < 3 && ages().watchAgeSeconds < 2)

  server.outage = 'refused'
  await time.pass(100)
  t.same(summaryOf(app), [true, 'watch_late'])
  t.ok(ages().keyAgeSeconds > 100 && ages().watchAgeSeconds > 100)
  t.match(app.realmgate.status().problems[0].message, /realms\/test.*connection refused/)
  await time.pass(3600)
  const calls = server.calls.length
  t.same(summaryOf(app), [false, 'keys_unavailable', 'watch_untrusted'])
  t.equal(server.calls.length, calls, 'it calls nobody')

  server.outage = undefined
  await time.pass(70)
  t.same(summaryOf(app), [true])
})

t.test(
  'before the first success the ages are infinite, and without watch there is none',
  async (t) => {
    await t.test(async (t) => {
      const { app } = await startWatching(t, (_realm, server) => void (server.outage = 503))
      t.has(app.realmgate.status().realms, [{ keyAgeSeconds: Infinity, watchAgeSeconds: Infinity }])
    })
    await t.test(async (t) => {
      const { app } = await startWatching(t, () => ({ watch: undefined }))
      t.equal(app.realmgate.status().realms[0].watchAgeSeconds, undefined)
    })
  },
)

t.test(
  'a secret that stops working, or events that are off, leave the instance ready',
  async (t) => {
    const { app, realm, time } = await startWatching(t)
    realm.clientSecret = 'regenerated'
    await time.pass(70)
    t.same(summaryOf(app), [true, 'credentials_rejected', 'watch_untrusted'])
    realm.clientSecret = 'secret'
    realm.configure({ adminEventsEnabled: false })
    await time.pass(70)
    t.same(summaryOf(app), [true, 'watch_untrusted'])
    t.match(app.realmgate.status().problems[0].message, 'Save events')
  },
)

t.test('a tenant is listed once it is used, and an idle one has no problem', async (t) => {
  const { app, realm, time, ask, ann } = await startWatching(t, asTenants)
  t.same(app.realmgate.status().realms, [])
  await ask(realm.token(ann))
  t.match(app.realmgate.status().realms, [{ issuer: realm.issuer, watchAgeSeconds: Number }])
  await time.pass(120)
  t.same([summaryOf(app), app.realmgate.status().realms[0].watchAgeSeconds], [[true], undefined])
})
