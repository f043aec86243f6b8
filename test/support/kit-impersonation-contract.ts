// The part of the kits' contract that is about support staff who impersonate a user.
import { decodeJwt } from 'jose'
import { ask, guardedApp, handler, lastRefusal, outcome } from './app.js'
import { realmgate, saveApp, saveJson } from './cli.js'
import { kitRealm } from './kit-realm.js'

const DENIED = '403 access_denied'
const introspection = { clientId: 'orders', clientSecret: 'orders-secret' }

async function mappersOfInit() {
  const { stdout } = await realmgate(
    ['init', '--app', saveApp({}, "{ '/': 'authenticated' }"), '--spa', 'web=https://shop.example'],
    { env: { KEYCLOAK_ISSUER: 'http://localhost/realms/kit' } },
  )
  const { protocolMappers } = JSON.parse(stdout).clients.find(({ clientId }) => clientId === 'web')
  return protocolMappers.filter(({ name }) => name.startsWith('Impersonator'))
}

export async function testImpersonation(t, start) {
  const mappers = await mappersOfInit()
  const [json, mapped] = [kitRealm(), { ...kitRealm(), realm: 'mapped' }]
  // In the first realm, only the tokens of `web` show an impersonation.
  json.clients[1].protocolMappers.push(...mappers)
  for (const client of mapped.clients.slice(0, 2)) client.protocolMappers.push(...mappers)
  const kit = await start({ realmFile: saveJson([json, mapped]) })
  const decisions = []
  let introspections = 0
  const appFor = ({ url }) =>
    guardedApp(
      t,
      {
        issuer: url,
        audience: 'orders',
        introspection,
        timeoutSeconds: 30,
        onDecision: (decision) => decisions.push(decision),
        fetch(url, init) {
          if (String(url).endsWith('/introspect')) introspections++
          return fetch(url, init)
        },
      },
      (app) => {
        app.get('/', (request) => ({ actor: request.principal.actor ?? null }))
        app.get('/own', { config: { access: { impersonated: false } } }, handler)
        app.get('/stock', (request) => request.realmgate.tokenFor('stock'))
      },
    )
  const app = await appFor(kit)
  const actorOf = async (token) => (await ask(app, '/', token)).json().actor
  const asAnn = (client, realm = kit) =>
    realm.token({ username: 'ann', impersonator: 'sam', client })

  await t.test('token({ impersonator })', async (t) => {
    const token = await asAnn('web')
    const { sub } = decodeJwt(await kit.token({ username: 'sam' }))
    t.strictSame(await actorOf(token), { subject: sub, username: 'sam' })
    t.hasStrict(decodeJwt(token), { preferred_username: 'ann', acr: '0' })
    t.equal(decodeJwt(token).auth_time, undefined, 'so it passes no step-up')
    t.equal(await outcome(app, '/own', token), DENIED)
    t.notMatch(
      JSON.stringify(decodeJwt(await kit.token({ username: 'sam', client: 'web' }))),
      'impersonat',
    )
    t.match(await actorOf(await kit.token({ impersonator: 'Helper', client: 'web' })), {
      username: 'helper',
    })
    await t.rejects(
      kit.token({ client: 'job', impersonator: 'sam' }),
      /An impersonation needs a user/,
    )
  })

  await t.test('impersonated: false does not rely on the token, and asks once', async (t) => {
    const [hidden, own] = [
      await asAnn('x-spa'),
      await kit.token({ username: 'ann', client: 'x-spa' }),
    ]
    t.equal(await actorOf(hidden), null)
    introspections = 0
    for (let round = 0; round < 3; round++) {
      t.strictSame(
        [await outcome(app, '/own', own), await outcome(app, '/own', hidden)],
        ['ok', DENIED],
      )
    }
    t.equal(introspections, 2)
    t.match(lastRefusal(app), { actual: '"sam" is impersonating the user' })
    t.strictSame(decisions.at(-1).actor, { subject: undefined, username: 'sam' })
    t.equal(await outcome(app, '/own', await asAnn('x-light')), DENIED, 'a lightweight token')
  })

  await t.test('an exchange keeps the impersonator, or is refused', async (t) => {
    for (const client of ['web', 'x-spa']) {
      t.equal(await outcome(app, '/stock', await asAnn(client)), DENIED, client)
    }
    const realm = kit.realm('mapped')
    const { body } = await ask(await appFor(realm), '/stock', await asAnn('web', realm))
    t.match(decodeJwt(body), { aud: 'stock', impersonator: { username: 'sam' } })
  })
  await kit.close()
}
