// The part of the kits' contract that is about scopes, organizations, step-up, UserInfo and several realms.
import { decodeJwt } from 'jose'
import { bearer, guardedApp, handler, outcome, until } from './app.js'
import { saveJson } from './cli.js'
import { audienceOf, kitRealm } from './kit-realm.js'
import { organizationGroupsMapper } from './realms.js'
import { cookieJar, authorize } from './login-form.js'

export async function testTokenOptions(t, start) {
  const json = kitRealm()
  json.attributes = { 'acr.loa.map': '{"gold":2,"platinum":4}' }
  json.users[0].credentials = [{ type: 'password', value: 'ann' }]
  json.organizations[0].groups = [{ id: 'leads', name: 'leads', realmRoles: ['STAFF'] }]
  json.organizations[0].members[0].groups = ['leads']
  for (const client of json.clients.slice(0, 2)) {
    client.protocolMappers.push(organizationGroupsMapper)
  }
  json.clients.push({
    clientId: 'y-bare',
    defaultClientScopes: ['basic'],
    standardFlowEnabled: false,
    directAccessGrantsEnabled: true,
  })
  const other = {
    realm: 'other',
    enabled: true,
    users: [{ username: 'otto', enabled: true }],
    clients: [{ clientId: 'web', protocolMappers: [audienceOf('orders')] }],
  }
  const kit = await start({ realmFile: saveJson([json, other]) })
  const endpoint = (name) => `${kit.url}/protocol/openid-connect/${name}`
  const introspection = { clientId: 'orders', clientSecret: 'orders-secret' }
  const app = await guardedApp(
    t,
    { issuer: kit.url, audience: 'orders', introspection, timeoutSeconds: 30 },
    (app) => {
      const inOrganization = { organization: { alias: ({ params }) => params.org, role: 'ADMIN' } }
      app.get('/orgs/:org', { config: { access: inOrganization } }, handler)
      app.get('/phone', { config: { access: { scopes: ['phone'] } } }, handler)
      app.get(
        '/gold',
        { config: { access: { acr: ['gold'], maxAgeSeconds: 60, introspect: true } } },
        handler,
      )
      app.get('/recent', { config: { access: { maxAgeSeconds: 60 } } }, handler)
      app.get('/exchange', (request) => request.realmgate.tokenFor('stock'))
    },
  )
  const tokenOf = (options) => kit.token({ client: 'web', ...options })
  const organizationsOf = async (options) => {
    const { organizations } = await app.realmgate.verify(await tokenOf(options))
    return Object.fromEntries(
      Object.entries(organizations).map(([alias, roles]) => [alias, roles.toSorted()]),
    )
  }

  await t.test('token({ scopes })', async (t) => {
    t.same(
      [
        await outcome(app, '/phone', await tokenOf({ username: 'ann' })),
        await outcome(app, '/phone', await tokenOf({ username: 'ann', scopes: ['phone'] })),
      ],
      ['403 scope_missing', 'ok'],
    )
    t.match(decodeJwt(await kit.token({ client: 'job', scopes: ['phone'] })).scope, 'phone')
    await t.rejects(tokenOf({ scopes: ['nope'] }), /"web" has no client scope "nope"/)
  })

  await t.test('token({ organizations })', async (t) => {
    const own = { username: 'olga', scopes: ['organization:*'] }
    for (const [options, expected] of [
      [own, { acme: ['STAFF'], beta: [] }],
      [
        { username: 'olga', organizations: { acme: ['ADMIN'], fresh: [] } },
        { acme: ['ADMIN', 'USER'], fresh: [] },
      ],
      [{ ...own, organizations: { beta: ['USER'] } }, { beta: ['USER'] }],
      [own, { acme: ['STAFF'], beta: [] }],
      [
        { username: 'newcomer', organizations: { fresh: ['USER', 'STAFF'] } },
        { fresh: ['STAFF', 'USER'] },
      ],
      [{ username: 'newcomer', scopes: ['organization:fresh'] }, { fresh: ['STAFF', 'USER'] }],
      [{ organizations: { acme: [] } }, { acme: [] }],
      [{ scopes: ['organization:*'] }, {}],
    ]) {
      t.same(await organizationsOf(options), expected, JSON.stringify(options))
    }
    const token = await tokenOf({ organizations: { acme: ['ADMIN'], beta: [] } })
    t.same(
      [await outcome(app, '/orgs/acme', token), await outcome(app, '/orgs/beta', token)],
      ['ok', '403 role_missing'],
    )
    const exchanged = await app.inject({ url: '/exchange', headers: bearer(token) })
    t.match(decodeJwt(exchanged.body).organization, {
      acme: { realm_access: { roles: [/ADMIN|USER/, /ADMIN|USER/] } },
    })
    await t.rejects(tokenOf({ organizations: { acme: ['NOPE'] } }), /has no role NOPE/)
    await t.rejects(tokenOf({ organizations: { 'a b': [] } }), /is not an organization's alias/)
    await t.rejects(
      kit.token({ client: 'y-bare', organizations: { acme: [] } }),
      /lacks the client scope "organization"/,
    )
    await t.rejects(
      kit.realm('other').token({ organizations: { acme: [] } }),
      /organizations switched off/,
    )
  })

  await t.test('a membership that a later token drops counts for an earlier one', async (t) => {
    const watching = await guardedApp(
      t,
      {
        issuer: kit.url,
        audience: 'orders',
        introspection,
        timeoutSeconds: 30,
        watch: { everySeconds: 0.1 },
      },
      (app) => app.get('/', { config: { access: { organization: { alias: 'acme' } } } }, handler),
    )
    const token = await tokenOf({ username: 'leaver', organizations: { acme: [], beta: [] } })
    t.equal(await outcome(watching, '/', token), 'ok')
    await tokenOf({ username: 'leaver', organizations: { beta: [] } })
    await t.resolves(until(async () => (await outcome(watching, '/', token)).startsWith('403')))
  })

  await t.test('token({ acr })', async (t) => {
    const outcomesOf = async (options) => {
      const token = await kit.token({ username: 'ann', ...options })
      return [
        decodeJwt(token).acr,
        await outcome(app, '/gold', token),
        await outcome(app, '/recent', token),
      ]
    }
    const stepUp = '401 step_up_required'
    t.same(await outcomesOf({ client: 'web' }), ['1', stepUp, stepUp])
    t.same(await outcomesOf({ acr: '1' }), ['1', stepUp, 'ok'])
    t.same(await outcomesOf({ acr: 'gold' }), ['gold', 'ok', 'ok'])
    t.same(await outcomesOf({ acr: 'platinum', client: 'x-spa' }), ['platinum', stepUp, 'ok'])
    t.same(await organizationsOf({ acr: 'gold', organizations: { acme: ['USER'], beta: [] } }), {
      acme: ['USER'],
      beta: [],
    })
    await t.rejects(tokenOf({ acr: 'tin' }), /maps no level to the acr "tin"/)
    for (const client of ['job', 'y-bare']) {
      await t.rejects(kit.token({ client, acr: 'gold' }), /A step-up needs a user/)
    }
    await kit.token({ username: 'gone', roles: [] })
    await kit.disableUser('gone')
    await t.rejects(
      tokenOf({ username: 'gone', acr: 'gold' }),
      /cannot sign in, since it is disabled/,
    )
  })

  await t.test('a login can ask for a level', async (t) => {
    const client = { client_id: 'web', redirect_uri: 'http://localhost/' }
    const jar = cookieJar()
    for (const [acr_values, acr] of [
      ['tin', '1'],
      ['gold', 'gold'],
    ]) {
      const back = await authorize(
        `${endpoint('auth')}?${new URLSearchParams({ ...client, response_type: 'code', acr_values })}`,
        'ann',
        jar,
      )
      const body = new URLSearchParams({
        ...client,
        client_secret: 'web-secret',
        grant_type: 'authorization_code',
        code: back.searchParams.get('code'),
      })
      t.equal(
        decodeJwt(
          (await (await fetch(endpoint('token'), { method: 'POST', body })).json()).access_token,
        ).acr,
        acr,
      )
    }
  })

  await t.test('UserInfo', async (t) => {
    const { userinfo_endpoint: url } = await (
      await fetch(`${kit.url}/.well-known/openid-configuration`)
    ).json()
    const ask = (token, method) => fetch(url, { method, headers: bearer(token) })
    const token = await tokenOf({ username: 'ann', scopes: ['openid'] })
    for (const method of ['GET', 'POST']) {
      t.strictSame(await (await ask(token, method)).json(), {
        sub: decodeJwt(token).sub,
        preferred_username: 'ann',
        email: 'ann@example.com',
        email_verified: false,
      })
    }
    t.equal((await ask(await tokenOf({ username: 'ann' }))).status, 403)
    await kit.logout('ann')
    for (const response of [await ask(token), await ask()]) {
      t.match([response.status, response.headers.get('www-authenticate')], [401, /^Bearer/])
    }
  })

  await t.test('several realms are served under one URL', async (t) => {
    const [baseUrl] = kit.url.split('/realms/')
    const tenants = await guardedApp(
      t,
      {
        issuer: undefined,
        audience: undefined,
        timeoutSeconds: 30,
        tenants: { baseUrl, resolve: () => ({ audience: 'orders' }) },
      },
      (app) => app.get('/', handler),
    )
    for (const [name, username] of [
      ['kit', 'sam'],
      ['other', 'otto'],
    ]) {
      t.has(await tenants.realmgate.verify(await kit.realm(name).token({ username })), {
        issuer: kit.realm(name).url,
        username,
      })
    }
    t.equal(kit.realm('kit').url, kit.url)
    await t.rejects(kit.realm('other').token({ username: 'sam' }), /has no user "sam"/)
    t.throws(() => kit.realm('none'), /no realm "none", only \["kit", ?"other"\]/)
  })
  await kit.close()
}
