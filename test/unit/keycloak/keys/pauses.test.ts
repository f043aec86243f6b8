// Time in which this process does not run is not Keycloak's fault.
import t from 'tap'
import { guardedApp, outcome } from '../../../support/app.js'
import { run } from '../../../support/cli.js'
import { startRealm } from '../../../support/issuer.js'

const realm = await startRealm(t)
realm.introspect = () => ({ active: true, ...realm.claims() })

t.test(
  'an event loop that is blocked for longer than timeoutSeconds fails no key fetch, introspection or resolve',
  async (t) => {
    const env = { ISSUER: realm.url, TOKEN: await realm.token() }
    const start = (more) =>
      run([process.execPath, 'test/support/paused-app.js'], { cwd: '.', env: { ...env, ...more } })
    for (const { stdout, stderr } of await Promise.all(
      [{}, { TENANTS: realm.server.baseUrl }].map(start),
    )) {
      t.equal(stdout + stderr, 'ok\n')
    }
  },
)

t.test('a call whose connection did not survive the pause is made again, once', async (t) => {
  for (const [failures, expected] of [
    [1, 'ok'],
    [2, '503 issuer_unavailable'],
  ]) {
    let calls = 0
    const failing = async (url, init) => {
      if (++calls > failures) return fetch(url, init)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1100)
      throw new Error('other side closed')
    }
    t.equal(
      await outcome(await guardedApp(t, { ...realm.options, fetch: failing }), '/', realm.token()),
      expected,
    )
  }
})
