// The recipes that need Keycloak, run from the docs' own text in a project that has installed the packed package.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { io } from 'socket.io-client'
import t from 'tap'
import { findFreePort } from '../../../scripts/servers/process.js'
import realmgate from '../../../src/index.js'
import { bareApp, bearer, guardedApp, handler, outcome, until } from '../../support/app.js'
import { installConsumer, startApp } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import { admin } from '../../support/keycloak.js'
import { kcadm, startShop } from '../../support/shop.js'
import { attemptStepUp, NEEDS_CODE } from '../../support/step-up.js'

const shop = await startShop(t)
const cwd = await installConsumer('recipes')
const [ann, bob] = [
  (await shop.signIn('ann')).access_token,
  (await shop.signIn('bob')).access_token,
]

t.test('a realm without an audience mapper works as a first step', async (t) => {
  await kcadm(
    ['web', 'stranger']
      .map(
        (id) =>
          `bin/kcadm.sh create clients -r ${shop.name} -s clientId=${id} -s publicClient=true -s directAccessGrantsEnabled=true`,
      )
      .join('\n'),
  )
  const app = bareApp(t)
  const register = block('docs/migrating.md', 'audience: false').replace('await', 'return')
  await new Function('app', 'realmgate', 'issuer', register)(app, realmgate, shop.issuer)
  app.get('/', handler)
  const through = async (client_id) =>
    outcome(app, '/', (await shop.signIn('bob', { client_id })).access_token)
  t.strictSame([await through('web'), await through('stranger')], ['ok', '401 client_not_allowed'])
})

t.test(
  'from keycloak-connect: the same routers admit the same callers before, after, and with a route moved',
  async (t) => {
    const answers = (app) =>
      Promise.all([
        app.answer('/orders', bob),
        app.answer('/orders', bob, { json: { item: 1 } }),
        app.answer('/admin/users', ann),
        app.answer('/admin/users', bob),
        app.answer('/admin/users'),
      ])
    const admitted = ['200 {"of":"bob"}', '201 {"item":1}', '200 ["ann","bob"]']
    const [before, after, moved] = [await shop.here(), await shop.here(), await shop.here()]
    const routers = block('docs/migrating.md', '// routers.js')
    save(
      cwd,
      routers,
      block('docs/migrating.md', '// before.js', before),
      block('docs/migrating.md', '// after.js', after),
    )
    t.same(await answers(await startApp(t, cwd, 'before.js', before[3000])), [
      ...admitted,
      '403 Access denied',
      '403 Access denied',
    ])

    const mounted = await startApp(t, cwd, 'after.js', after[3000])
    t.same(await answers(mounted), [...admitted, '403 role_missing', '401 token_missing'])
    for (const path of [
      '/ADMIN/users',
      '/admin/USERS',
      '/admin/users/',
      '/%61dmin/users',
      '//admin/users',
      '/orders/..%2fadmin/users',
    ]) {
      t.match(await mounted.answer(path, bob), /^40[34] /, path)
    }
    t.notMatch(mounted.output(), 'REALMGATE_')

    const route = block('docs/migrating.md', "app.get('/admin/users'")
    save(
      cwd,
      routers.replace(/^admin\.get.*/m, ''),
      block('docs/migrating.md', '// after.js', moved).replace('await app.listen', `${route}$&`),
    )
    t.same(await answers(await startApp(t, cwd, 'after.js', moved[3000])), [
      ...admitted,
      '403 role_missing',
      '401 token_missing',
    ])
  },
)

t.test(
  'from keycloak-connect: CORS, req.kauth, settings and an error handler carry over as the page says',
  async (t) => {
    const routers = `${block('docs/migrating.md', '// routers.js')}
    orders.get('/more', ({ query, app, kauth: { grant: { access_token: token } } }, res) => res.json([
      query, app.locals.shop, token.token, ['ADMIN', 'OTHER'].map((role) => token.hasRealmRole(role)),
      ['view-profile', 'other'].map((role) => token.hasApplicationRole('account', role)),
    ]))
    orders.get('/broken', () => { throw new Error('no stock') })`
    const settings = (app) =>
      `${app}.set('query parser', 'extended'); ${app}.locals.shop = 'ours'\n`
    const onError = '.use((error, req, res, next) => res.status(409).send(error.message))\n'
    const [before, after] = [await shop.here(), await shop.here()]
    save(
      cwd,
      routers,
      block('docs/migrating.md', '// before.js', before).replace(
        'app.listen',
        `${settings('app')}app${onError}$&`,
      ),
      block('docs/migrating.md', '// after.js', after).replace(
        "scope.use('/', router)",
        `${settings('scope.express')}$&\nscope${onError}`,
      ),
    )
    for (const [file, here] of [
      ['before.js', before],
      ['after.js', after],
    ]) {
      const app = await startApp(t, cwd, file, here[3000])
      const headers = { origin: 'https://app.example', 'access-control-request-method': 'POST' }
      const preflight = await app.send('OPTIONS /orders', undefined, { headers })
      t.same(
        [preflight.status, preflight.headers.get('access-control-allow-origin')],
        [204, '*'],
        file,
      )
      t.same(
        await (await app.send('/orders/more?a[b]=1', ann)).json(),
        [{ a: { b: '1' } }, 'ours', ann, [true, false], [true, false]],
        file,
      )
      t.equal(await app.answer('/orders/broken', ann), '409 no stock', file)
    }
  },
)

t.test(
  "token exchange: the other API refuses the user's token, and takes the exchanged one",
  async (t) => {
    const here = await shop.here()
    await kcadm(block('docs/recipes/token-exchange.md', 'clientId=stock', here))
    const stock = await guardedApp(t, { issuer: shop.issuer, audience: 'stock' }, (app) =>
      app.get('/items', async ({ principal }) => principal),
    )
    const url = await stock.listen({ port: here[4000] })
    save(cwd, block('docs/recipes/token-exchange.md', '// exchange-server.js', here))
    const api = await startApp(t, cwd, 'exchange-server.js', here[3000])
    t.has(await (await fetch(`${url}/items`, { headers: bearer(ann) })).json(), {
      code: 'audience_wrong',
    })
    t.has(await (await api.send('/stock', ann)).json(), {
      username: 'ann',
      clientId: 'orders',
      claims: { aud: 'stock' },
    })

    t.has(await (await api.send('/catalogue', ann)).json(), { username: 'service-account-orders' })

    const ended = await shop.signIn('bob')
    const body = new URLSearchParams({ client_id: 'terminal', refresh_token: ended.refresh_token })
    await fetch(`${shop.issuer}/protocol/openid-connect/logout`, { method: 'POST', body })
    t.equal(
      await api.answer('/stock', ended.access_token),
      '401 token_inactive',
      'a token that has been logged out is not exchanged',
    )
  },
)

t.test('Socket.IO admits only an admin, until the token expires', async (t) => {
  const here = await shop.here()
  save(cwd, block('docs/recipes/socket-io.md', '// socket-server.js', here))
  const { url } = await startApp(t, cwd, 'socket-server.js', here[3000])
  function connect(token, newToken) {
    const events = []
    const socket = io(url, {
      auth: (send) => send({ token }),
      reconnectionDelay: 6000,
      randomizationFactor: 0,
      reconnectionDelayMax: 6000,
    })
    t.teardown(() => socket.close())
    if (newToken) socket.emit('renew', newToken)
    for (const name of ['hello', 'connect_error', 'disconnect', 'refused']) {
      socket.on(name, (value) => events.push(`${name}: ${value.message ?? value}`))
    }
    return (count) => until(() => events.length >= count && events)
  }
  t.same(await connect(undefined)(1), ['connect_error: token_malformed'])
  t.same(await connect(bob)(1), ['connect_error: role_missing'])
  await admin('PUT', `/${shop.name}`, { accessTokenLifespan: 3 })
  const { access_token: brief } = await shop.signIn('ann')
  await admin('PUT', `/${shop.name}`, { accessTokenLifespan: 300 })
  const renewed = connect(brief, (await shop.signIn('ann')).access_token)
  t.same(await connect(brief, bob)(4), [
    'hello: ann',
    'refused: access_denied',
    'disconnect: transport close',
    'connect_error: token_expired',
  ])
  t.same(await renewed(1), ['hello: ann'])
})

t.test("the step-up recipe's flow needs a recent second factor", async (t) => {
  await kcadm(block('docs/protocols.md', 'loa-max-age', { shop: shop.name }))
  t.same(await attemptStepUp(t, shop.name, 'orders'), NEEDS_CODE)
})

t.test("the README's comparison holds", async (t) => {
  await kcadm(`
    bin/kcadm.sh update events/config -r ${shop.name} -s eventsEnabled=true -s adminEventsEnabled=true
    ID=$(bin/kcadm.sh get clients -r ${shop.name} -q clientId=orders --fields id --format csv --noquotes)
    bin/kcadm.sh update clients/$ID -r ${shop.name} -s serviceAccountsEnabled=true -s fullScopeAllowed=true
    bin/kcadm.sh add-roles -r ${shop.name} --uusername service-account-orders --cclientid realm-management --rolename view-events
    bin/kcadm.sh create clients -r ${shop.name} -s clientId=other -s publicClient=true -s directAccessGrantsEnabled=true`)
  const ports = [await findFreePort(), await findFreePort(), await findFreePort()]
  writeFileSync(join(cwd, 'alternatives.json'), JSON.stringify({ issuer: shop.issuer, ports }))
  const server = await startApp(t, cwd, 'alternatives.js', ports[1])
  const all = (path, token) =>
    Promise.all(
      ports.map((port) => fetch(`http://localhost:${port}${path}`, { headers: bearer(token) })),
    )
  const admitted = async (path, token) => (await all(path, token)).map(({ ok }) => ok)
  const row = (title) =>
    readFileSync('README.md', 'utf8')
      .split('\n')
      .find((line) => line.startsWith(`| ${title}`))
      .split('|')
      .slice(2, 5)
  const documented = (title) => row(title).map((cell) => !cell.includes('Refused'))

  const tokens = await shop.signIn('bob', { scope: 'openid' })
  t.same(await admitted('/guarded', tokens.access_token), [true, true, true])
  t.same(await admitted('/forgotten'), documented('A route that you forgot'))
  t.same(
    await admitted('/guarded', (await shop.signIn('bob', { client_id: 'other' })).access_token),
    documented('A token that is meant'),
  )
  t.same(await admitted('/guarded', tokens.id_token), documented('An ID token'))

  const refusals = await all('/guarded', `${tokens.access_token.slice(0, -8)}AAAAAAAA`)
  t.match(
    await Promise.all(
      refusals.map(async (each) => [
        each.status,
        each.headers.has('www-authenticate'),
        await each.text(),
      ]),
    ),
    [
      [401, true, '"code":"signature_invalid"'],
      [403, false, /^Access denied$/],
      [401, false, '"code":'],
    ],
  )

  await kcadm(`
    ID=$(bin/kcadm.sh get users -r ${shop.name} -q username=bob --fields id --format csv --noquotes)
    bin/kcadm.sh update users/$ID -r ${shop.name} -s enabled=false`)
  await until(async () => !(await admitted('/guarded', tokens.access_token))[0])
  t.same(await admitted('/guarded', tokens.access_token), documented('A disabled user'))
  t.notMatch(server.output(), 'REALMGATE_')
})
