// A busy machine would fail a test of seconds, so this one counts polls. The unit tests of watch hold the window exactly.
import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import browser from '../../../../src/browser/index.js'
import { ask, guardedApp, handler, outcome, until } from '../../../support/app.js'
import { startCable } from '../../../support/cable.js'
import { realmgateJson, saveJson, serve } from '../../../support/cli.js'
import { dpopHeaders, dpopKey } from '../../../support/events.js'
import { createRealm, demoRealm, grant } from '../../../support/keycloak.js'
import { authorize, cookieJar } from '../../../support/login-form.js'
import { countPolls } from '../../../support/polls.js'
import {
  audienceMapper,
  groupsMapper,
  mapper,
  passwordClient,
  person,
} from '../../../support/realms.js'

const introspection = { clientId: 'demo-api', clientSecret: 'demo-api-secret' }
const WATCHING = { KEYCLOAK_CLIENT_SECRET: introspection.clientSecret, KEYCLOAK_WATCH: 'true' }
const INACTIVE = 'token_inactive'
const EVERY_SECONDS = 0.5

const demo = demoRealm()
const protocolMappers = [audienceMapper, groupsMapper]
const client = (clientId, more) => passwordClient(clientId, { protocolMappers, ...more })
const realm = await createRealm(t, {
  ...demo,
  organizationsEnabled: true,
  permanentLockout: true,
  failureFactor: 2,
  quickLoginCheckMilliSeconds: 0,
  adminEventsDetailsEnabled: true,
  clients: [
    ...demo.clients,
    client('app', {
      defaultClientScopes: ['basic', 'roles', 'profile'],
      optionalClientScopes: ['organization'],
    }),
    client('light', { attributes: { 'client.use.lightweight.access.token.enabled': 'true' } }),
    client('pairwise', {
      protocolMappers: [
        audienceMapper,
        mapper('oidc-sha256-pairwise-sub-mapper', { pairwiseSubAlgorithmSalt: 'salt' }),
      ],
      standardFlowEnabled: true,
      redirectUris: ['http://localhost/auth/callback'],
    }),
    client('web', {
      publicClient: false,
      secret: 'web-secret',
      standardFlowEnabled: true,
      redirectUris: ['http://localhost/auth/callback'],
    }),
  ],
})
const { admin } = realm
const endpoint = (name) => `${realm.issuer}/protocol/openid-connect/${name}`
const post = async (name, form) =>
  (await fetch(endpoint(name), { method: 'POST', body: new URLSearchParams(form) })).text()

/** They share nothing, and Keycloak cannot reach them. */
const replicas = []
for (const counts of [countPolls(), countPolls()]) {
  const options = {
    ...realm.options,
    introspection,
    watch: { everySeconds: EVERY_SECONDS },
    fetch: counts.fetch,
    timeoutSeconds: 30,
    resourceUrl: 'http://localhost',
  }
  const app = await guardedApp(t, options, async (app) => {
    await app.register(browser, {
      clientId: 'web',
      clientSecret: 'web-secret',
      appUrl: 'http://localhost',
      cookieSecrets: ['s'.repeat(32)],
    })
    app.get('/', handler)
  })
  replicas.push({ app, counts })
}

/** What a replica makes of a caller: the refusal's code, or the roles, groups and organizations. */
async function viewOf({ app }, headers) {
  const { code, principal } = (await ask(app, '/', undefined, { headers: await headers() })).json()
  if (code) return code
  const { roles, clientRoles, groups, claims } = principal
  return [...roles, ...(clientRoles['demo-api'] ?? []), ...groups, ...(claims.organization ?? [])]
    .sort()
    .join(' ')
}

let made = 0
async function signedIn(more = { realmRoles: ['USER'] }, client_id = 'app', form = {}) {
  const username = `person-${made++}`
  await admin('POST', '/partialImport', { users: [person(username, more)] })
  const signIn = async () => {
    const tokens = await realm.signIn(username, { client_id, ...form })
    const { sid } = JSON.parse(Buffer.from(tokens.access_token.split('.')[1], 'base64url'))
    return Object.assign(user, tokens, {
      sid,
      headers: () => ({ authorization: `Bearer ${tokens.access_token}` }),
    })
  }
  const id = await realm.userId(username)
  const user = { username, id, path: `/users/${encodeURIComponent(id)}`, signIn }
  return signIn()
}

const bystander = await signedIn()
const bystanderViews = new Set()
let isWatched = true
const watching = (async () => {
  for (; isWatched; await sleep(50)) {
    for (const replica of replicas) bystanderViews.add(await viewOf(replica, bystander.headers))
  }
})()

const nextPolls = () => Promise.all(replicas.map(({ counts }) => counts.nextPoll()))

/** Holds that both replicas see the caller as `before`, and as `after` at the first poll after `act`. */
async function changes(name, { headers }, before, act, after) {
  // Whatever the set-up has put in doubt is cleared first, so that only the action's own event can tell.
  await nextPolls()
  const first = await Promise.all(replicas.map((replica) => viewOf(replica, headers)))
  await act()
  await nextPolls()
  const then = await Promise.all(replicas.map((replica) => viewOf(replica, headers)))
  return [[...first, ...then], [before, before, after, after], name]
}

const role = async (name, more) => (
  await admin('POST', '/roles', { name, ...more }),
  admin('GET', `/roles/${name}`)
)
const group = async (name, parent = '', ...roles) => {
  await admin('POST', parent ? `/groups/${parent.id}/children` : '/groups', { name })
  const found = await admin('GET', `/group-by-path${parent.path ?? ''}/${name}`)
  await admin('POST', `/groups/${found.id}/role-mappings/realm`, roles)
  return found
}
const newClient = async (clientId, more) => (
  await admin('POST', '/clients', client(clientId, more)),
  `/clients/${await realm.clientId(clientId)}`
)
const disable = (user) => () => admin('PUT', user.path, { enabled: false })

/** The user signs in on another device, and sends the form of one of Keycloak's actions. */
async function takeAction({ username }, kc_action, form) {
  const jar = cookieJar()
  const query = new URLSearchParams({
    client_id: 'web',
    response_type: 'code',
    kc_action,
    redirect_uri: 'http://localhost/auth/callback',
  })
  const page = await jar.fetch(await authorize(`${endpoint('auth')}?${query}`, username, jar))
  const action = /action="([^"]+)"/.exec(await page.text())[1].replaceAll('&amp;', '&')
  await jar.fetch(action, { method: 'POST', body: new URLSearchParams(form) })
}
async function restartLogin(loginUrl, jar = cookieJar()) {
  const [link] = /[^"'`]*login-actions\/restart[^"'`]*/.exec(
    await (await jar.fetch(loginUrl)).text(),
  )
  await jar.fetch(
    new URL(
      link.replaceAll('&amp;', '&').replace('skip_logout=true', 'skip_logout=false'),
      realm.issuer,
    ),
  )
}
const USER = await admin('GET', '/roles/USER')

t.test(
  'what is done to one user counts on both replicas, and costs nobody else a call',
  async (t) => {
    await group('staff', '', USER)
    const api = `/clients/${await realm.clientId('demo-api')}`
    await admin('POST', `${api}/roles`, { name: 'editor' })
    for (const name of ['acme', 'beta']) await admin('POST', '/organizations', { name })
    const [members, otherMembers] = (await admin('GET', '/organizations')).map(
      ({ id }) => `/organizations/${id}/members`,
    )
    const usual =
      (name, act, after = INACTIVE, ...who) =>
      async () => {
        const user = await signedIn(...who)
        return [name, user, 'USER', () => act(user), after]
      }
    const ROWS = [
      usual('disabled', (user) => disable(user)()),
      usual('deleted', (user) => admin('DELETE', user.path)),
      usual(
        'the last role is removed',
        (user) => admin('DELETE', `${user.path}/role-mappings/realm`, [USER]),
        '',
      ),
      usual(
        'a role is given',
        async (user) =>
          admin('POST', `${user.path}/role-mappings/realm`, [await admin('GET', '/roles/ADMIN')]),
        'ADMIN USER',
      ),
      usual('logs out', ({ refresh_token }) => post('logout', { client_id: 'app', refresh_token })),
      usual('logged out by an admin', (user) => admin('POST', `${user.path}/logout`)),
      usual('the session is ended', ({ sid }) => admin('DELETE', `/sessions/${sid}`)),
      usual('the token is revoked', ({ access_token }) =>
        post('revoke', { client_id: 'app', token: access_token }),
      ),
      usual('the refresh token is revoked', ({ refresh_token }) =>
        post('revoke', { client_id: 'app', token: refresh_token }),
      ),
      usual('locked out', async ({ username }) => {
        for (let tries = 0; tries < 3; tries++, await sleep(200)) {
          await post('token', {
            grant_type: 'password',
            client_id: 'app',
            username,
            password: 'wrong',
          })
        }
      }),
      usual(
        'a password reset leaves the session alive',
        (user) => admin('PUT', `${user.path}/reset-password`, { type: 'password', value: 'new' }),
        'USER',
      ),
      usual(
        "the console's Unassign",
        ({ id }) =>
          admin('POST', `/ui-ext/role-mapping-delete/users/${id}`, [
            { roleId: USER.id, roleName: 'USER' },
          ]),
        '',
      ),
      usual('lightweight', (user) => disable(user)(), INACTIVE, undefined, 'light'),
      usual('with a pairwise subject', (user) => disable(user)(), INACTIVE, undefined, 'pairwise'),
      usual(
        'with a pairwise subject and an imported id',
        (user) => disable(user)(),
        INACTIVE,
        { id: 'legacy-17', realmRoles: ['USER'] },
        'pairwise',
      ),
      usual('with an odd id', (user) => disable(user)(), INACTIVE, {
        id: 'Änn Smith+1@x%41',
        realmRoles: ['USER'],
      }),
      async () => {
        const user = await signedIn({ groups: ['/staff'] })
        const { id } = await admin('GET', '/group-by-path/staff')
        return [
          'leaves the last group',
          user,
          '/staff USER',
          () => admin('DELETE', `${user.path}/groups/${id}`),
          '',
        ]
      },
      async () => {
        const [user, editor] = [
          await signedIn({ clientRoles: { 'demo-api': ['editor'] } }),
          await admin('GET', `${api}/roles/editor`),
        ]
        return [
          'the last client role is removed',
          user,
          'editor',
          () => admin('DELETE', `${user.path}/role-mappings${api}`, [editor]),
          '',
        ]
      },
      async () => {
        const user = await signedIn(undefined, 'app', { scope: 'organization:*' })
        await admin('POST', members, user.id)
        return [
          'leaves the last organization',
          await user.signIn(),
          'USER acme',
          () => admin('DELETE', `${members}/${user.id}`),
          INACTIVE,
        ]
      },
      async () => {
        const user = await signedIn(undefined, 'app', { scope: 'organization:*' })
        for (const path of [members, otherMembers]) await admin('POST', path, user.id)
        return [
          'leaves one of two',
          await user.signIn(),
          'USER acme beta',
          () => admin('DELETE', `${members}/${user.id}`),
          'USER beta',
        ]
      },
      async () => {
        const [user, key] = [await signedIn(), await dpopKey()]
        const dpop = await key.proof(endpoint('token'), undefined, { htm: 'POST' })
        const { access_token } = await realm.signIn(user.username, { client_id: 'app' }, { dpop })
        return [
          'bound',
          {
            headers: () => dpopHeaders(access_token, key.proof('http://localhost/', access_token)),
          },
          'USER',
          disable(user),
          INACTIVE,
        ]
      },
      async () => {
        const [user, jar] = [await signedIn(), cookieJar()]
        const visit = async (url) => {
          const { headers } = await replicas[0].app.inject({
            url,
            headers: { cookie: jar.header() },
          })
          jar.keep([headers['set-cookie']].flat())
          return headers.location
        }
        const { pathname, search } = await authorize(await visit('/auth/login'), user.username)
        await visit(pathname + search)
        return [
          'by cookie',
          { headers: () => ({ cookie: jar.header() }) },
          'USER',
          disable(user),
          INACTIVE,
        ]
      },
      async () => {
        const user = await signedIn()
        const act = () =>
          takeAction(user, 'UPDATE_PASSWORD', {
            'password-new': 'new',
            'password-confirm': 'new',
            'logout-sessions': 'on',
          })
        return ['changes the password, and signs out other devices', user, 'USER', act, INACTIVE]
      },
      async () => {
        const user = await signedIn(undefined, 'pairwise')
        const act = () =>
          takeAction(user, 'UPDATE_PASSWORD', {
            'password-new': 'new',
            'password-confirm': 'new',
            'logout-sessions': 'on',
          })
        return ['the same, with a pairwise subject', user, 'USER', act, INACTIVE]
      },
      ...['app', 'light'].map((client) => async () => {
        const user = await signedIn(
          { realmRoles: ['USER'], clientRoles: { 'realm-management': ['impersonation'] } },
          client,
        )
        const url = `${realm.issuer.replace('/realms/', '/admin/realms/')}${(await signedIn()).path}/impersonation`
        return [
          `impersonates another user (${client})`,
          user,
          'USER',
          () => fetch(url, { method: 'POST', headers: user.headers() }),
          INACTIVE,
        ]
      }),
      ...['web', 'pairwise'].map((client_id) => async () => {
        const [{ username }, jar] = [await signedIn(), cookieJar()]
        const common = { client_id, redirect_uri: 'http://localhost/auth/callback' }
        const loginUrl = (more) =>
          `${endpoint('auth')}?${new URLSearchParams({ ...common, response_type: 'code', ...more })}`
        const code = (await authorize(loginUrl(), username, jar)).searchParams.get('code')
        const { access_token } = await grant(realm.issuer, {
          ...common,
          client_secret: 'web-secret',
          grant_type: 'authorization_code',
          code,
        })
        const headers = () => ({ authorization: `Bearer ${access_token}` })
        return [
          `presses "Restart login" (${client_id})`,
          { headers },
          'USER',
          () => restartLogin(loginUrl({ prompt: 'login' }), jar),
          INACTIVE,
        ]
      }),
      async () => {
        const user = await signedIn({
          realmRoles: ['USER'],
          clientRoles: { account: ['manage-account'] },
        })
        const { access_token } = await realm.signIn(user.username, { client_id: 'app' })
        const act = () =>
          fetch(`${realm.issuer}/account/sessions/${user.sid}`, {
            method: 'DELETE',
            headers: { authorization: `Bearer ${access_token}`, accept: 'application/json' },
          })
        return ['signs another device out in the account console', user, 'USER', act, INACTIVE]
      },
      async () => {
        await admin('PUT', '/authentication/required-actions/delete_account', {
          alias: 'delete_account',
          name: 'Delete',
          providerId: 'delete_account',
          enabled: true,
        })
        const user = await signedIn({
          realmRoles: ['USER'],
          clientRoles: { account: ['delete-account'] },
        })
        return [
          'deletes the account',
          user,
          'USER',
          () => takeAction(user, 'delete_account', {}),
          INACTIVE,
        ]
      },
    ]
    const rows = []
    for (const row of ROWS) rows.push(await row())
    // Not before, since it refuses a sign-in that closely follows another.
    await admin('PUT', '', { bruteForceProtected: true })
    await nextPolls()
    const unconcerned = () =>
      Promise.all(replicas.map(async ({ app }) => app.realmgate.verify(bystander.access_token)))
    const principals = await unconcerned()
    for (const row of rows) t.strictSame(...(await changes(...row)))
    await admin('POST', '/users', { username: 'newcomer' })
    await post('token', {
      grant_type: 'password',
      client_id: 'app',
      username: 'nobody',
      password: 'wrong',
    })
    await post('revoke', { client_id: 'app', token: 'junk' })
    await fetch(endpoint('logout'))
    await restartLogin(
      `${endpoint('auth')}?client_id=web&response_type=code&redirect_uri=http://localhost/auth/callback`,
    )
    await nextPolls()
    t.same(
      (await unconcerned()).map((principal, at) => principal === principals[at]),
      [true, true],
      'nor does a new user, or a stranger',
    )
  },
)

t.test('so does what names nobody', async (t) => {
  const holds = async (...row) => t.strictSame(...(await changes(...row)))
  await role('doomed')
  await holds(
    'a role is deleted',
    await signedIn({ realmRoles: ['doomed'] }),
    'doomed',
    () => admin('DELETE', '/roles/doomed'),
    '',
  )
  await role('chief', { composite: true, composites: { realm: ['USER'] } })
  await holds(
    'a composite is cut',
    await signedIn({ realmRoles: ['chief'] }),
    'USER chief',
    () => admin('DELETE', '/roles/chief/composites', [USER]),
    'chief',
  )

  const [sales, other] = [await group('sales', '', USER), await group('other')]
  const team = await group('team', sales)
  const member = await signedIn({ groups: ['/sales/team'] })
  await holds(
    'a group is moved',
    member,
    '/sales/team USER',
    () => admin('POST', `/groups/${other.id}/children`, team),
    '/other/team',
  )
  await holds(
    'a group is deleted',
    member,
    '/other/team',
    () => admin('DELETE', `/groups/${other.id}`),
    '',
  )
  await holds(
    'a group loses a role',
    await signedIn({ groups: ['/sales'] }),
    '/sales USER',
    () => admin('DELETE', `/groups/${sales.id}/role-mappings/realm`, [USER]),
    '/sales',
  )

  const narrow = await newClient('narrow', { fullScopeAllowed: false })
  await admin('POST', `${narrow}/scope-mappings/realm`, [USER])
  const caller = await signedIn({ realmRoles: ['USER'], groups: ['/sales'] }, 'narrow')
  const dropMapper = (type) => async () => {
    const { id } = (await admin('GET', `${narrow}/protocol-mappers/models`)).find(
      ({ protocolMapper }) => protocolMapper === type,
    )
    await admin('DELETE', `${narrow}/protocol-mappers/models/${id}`)
  }
  await holds(
    'a scope mapping is removed',
    caller,
    '/sales USER',
    () => admin('DELETE', `${narrow}/scope-mappings/realm`, [USER]),
    '/sales',
  )
  await holds('a mapper is removed', caller, '/sales', dropMapper(groupsMapper.protocolMapper), '')
  await holds(
    'Keycloak answers with the audience that the token had',
    caller,
    '',
    dropMapper(audienceMapper.protocolMapper),
    '',
  )
  const doomed = await newClient('doomed')
  await holds(
    'a client is disabled',
    await signedIn(undefined, 'doomed'),
    'USER',
    () => admin('PUT', doomed, { clientId: 'doomed', enabled: false }),
    INACTIVE,
  )

  const overwrite = (parts) => () =>
    admin('POST', '/partialImport', { ifResourceExists: 'OVERWRITE', ...parts })
  const replaced = await signedIn()
  await holds(
    'an import replaces a user',
    replaced,
    'USER',
    overwrite({ users: [person(replaced.username)] }),
    INACTIVE,
  )
  await role('imported')
  await holds(
    'an import replaces a role',
    await signedIn({ realmRoles: ['imported'] }),
    'imported',
    overwrite({ roles: { realm: [{ name: 'imported' }] } }),
    '',
  )

  isWatched = false
  await watching
  t.same(bystanderViews, new Set(['USER']), "the bystander's requests never failed")
  await holds(
    'all are signed out, and our own token with them',
    bystander,
    'USER',
    () => admin('POST', '/logout-all'),
    INACTIVE,
  )
  const next = await signedIn()
  await holds('the watch goes on', next, 'USER', disable(next), INACTIVE)
  t.same(
    replicas.flatMap(({ app }) =>
      app.logs.filter(({ level, msg }) => level >= 40 && msg.includes('events')),
    ),
    [],
  )
})

t.test('the service sees what was done while it was frozen, cut off or stopped', async (t) => {
  const cable = await startCable(t, realm.issuer)
  const env = { ...realm.env, ...WATCHING, KEYCLOAK_INTERNAL_URL: cable.url, METRICS_PORT: '0' }
  const users = [
    await signedIn(),
    await signedIn(),
    await signedIn(),
    await signedIn(),
    await signedIn(),
  ]
  const [frozen, behindNat, cut, stopped, other] = users
  const servers = [await serve(t, env), await serve(t, env)]
  const outcomes = (user) =>
    Promise.all(servers.map((server) => server.outcome('/user/something', user.access_token)))
  async function metric(server, pattern) {
    const text = await (await fetch(/Metrics at ([^"]+)/.exec(server.seen.stdout)[1])).text()
    return Number(new RegExp(`^${pattern} (.*)`, 'm').exec(text)[1])
  }
  const age = () => metric(servers[0], 'realmgate_watch_age_seconds')
  const pollsOf = (server) =>
    metric(server, 'realmgate_keycloak_calls_total{endpoint="admin_events",outcome="ok"}')
  for (const user of users) t.same(await outcomes(user), ['ok', 'ok'])

  for (const server of servers) server.kill('SIGSTOP')
  await disable(frozen)()
  await sleep(3500)
  for (const server of servers) server.kill('SIGCONT')
  t.same(
    await outcomes(frozen),
    [`401 ${INACTIVE}`, `401 ${INACTIVE}`],
    'the first request after a freeze',
  )

  for (const server of servers) server.kill('SIGSTOP')
  cable.silenceConnections()
  await disable(behindNat)()
  await sleep(3200)
  const first = outcomes(behindNat)
  for (const server of servers) server.kill('SIGCONT')
  t.same(
    await first,
    [`401 ${INACTIVE}`, `401 ${INACTIVE}`],
    'the same, if the pooled connections have died',
  )

  cable.isCut = true
  await disable(cut)()
  await until(async () => (await age()) > 5)
  t.same([await outcomes(cut), await outcomes(other)].flat(), ['ok', 'ok', 'ok', 'ok'])
  const pollsBefore = await Promise.all(servers.map(pollsOf))
  cable.isCut = false
  // By the time that the second poll is answered, the first has been applied.
  for (const [index, server] of servers.entries()) {
    await until(async () => (await pollsOf(server)) >= pollsBefore[index] + 2)
  }
  t.same(
    [await outcomes(cut), await outcomes(other)].flat(),
    [`401 ${INACTIVE}`, `401 ${INACTIVE}`, 'ok', 'ok'],
    'after being cut off',
  )
  t.ok((await age()) < 5)

  for (const server of servers) await server.kill('SIGTERM')
  await disable(stopped)()
  servers.splice(0, 2, await serve(t, env), await serve(t, env))
  t.same(
    await outcomes(stopped),
    [`401 ${INACTIVE}`, `401 ${INACTIVE}`],
    'the first request after a restart',
  )
})

t.test(
  'with a wrong secret the service is not ready, and a secret that is regenerated later leaves it ready',
  async (t) => {
    const own = await createRealm(t)
    const [wrong, right] = [
      await serve(t, { ...own.env, ...WATCHING, KEYCLOAK_CLIENT_SECRET: 'wrong' }),
      await serve(t, { ...own.env, ...WATCHING }),
    ]
    const token = await own.token('user')
    const hasComplained = (server) =>
      until(() => server.seen.stdout.includes('Check the introspection.clientSecret option'))
    await Promise.all([right.ready(), hasComplained(wrong)])
    t.same(
      [await wrong.outcome('/me', token), (await wrong.get('/health/ready')).status],
      ['503 issuer_unavailable', 503],
    )
    await own.admin('POST', `/clients/${await own.clientId('demo-api')}/client-secret`)
    // This makes it need a new token at once. A token from the very same second would survive.
    await sleep(1100)
    await own.admin('POST', '/logout-all')
    await hasComplained(right)
    t.equal((await right.get('/health/ready')).status, 200)
  },
)

t.test('explain shows what has changed since the token was issued', async (t) => {
  const user = await signedIn()
  const explain = () =>
    realmgateJson(['explain', user.access_token, '--route', '/user/something'], {
      env: { ...realm.env, ...WATCHING },
    })
  await admin('DELETE', `${user.path}/role-mappings/realm`, [USER])
  const { code, checks } = await explain()
  t.match(
    [code, checks.find(({ name }) => name === 'watch')],
    ['role_missing', { verdict: 'pass', actual: 'lost role USER' }],
  )
  await disable(user)()
  t.match(await explain(), { exit: 1, code: INACTIVE })
})

t.test(
  'check finds in the file and on the server what keeps the watch from working, and the plugin falls back',
  async (t) => {
    for (const { app } of replicas) await app.close()
    const withApi = (change) => ({
      clients: demo.clients.map((each) =>
        each.clientId === 'demo-api' ? { ...each, ...change } : each,
      ),
    })
    const withoutAccount = demo.users.filter(
      ({ serviceAccountClientId }) => serviceAccountClientId !== 'demo-api',
    )
    for (const [change, expected] of [
      [{}, []],
      [{ adminEventsEnabled: undefined, eventsEnabled: undefined }, ['events_off']],
      [{ enabledEventTypes: ['LOGIN', 'LOGOUT'] }, ['events_off']],
      [{ users: withoutAccount }, ['view_events_missing']],
      [{ clientScopeMappings: undefined }, ['view_events_missing']],
      [
        { users: withoutAccount, ...withApi({ serviceAccountsEnabled: false }) },
        ['view_events_missing'],
      ],
    ]) {
      const json = { ...demo, ...change }
      const broken = await createRealm(t, json)
      const errors = async (...args) =>
        (
          await realmgateJson(['check', ...args], { env: { ...broken.env, ...WATCHING } })
        ).problems.flatMap(({ level, code }) => (level === 'error' ? code : []))
      t.strictSame(
        [await errors('--realm', saveJson(json)), await errors()],
        [expected, expected],
        Object.keys(change).join(),
      )
      if (expected.length === 0) continue
      const app = await guardedApp(t, {
        ...broken.options,
        introspection: { ...introspection, cacheSeconds: 0.2 },
        watch: true,
        timeoutSeconds: 30,
      })
      const token = await broken.token('user')
      t.equal(await outcome(app, '/', token), 'ok')
      await broken.admin('PUT', `/users/${await broken.userId('user')}`, { enabled: false })
      await sleep(200)
      t.match(
        [
          await outcome(app, '/', token),
          app.logs.find(({ msg }) => msg.includes('the events cannot be trusted')),
        ],
        [`401 ${INACTIVE}`, { hint: /^Under / }],
      )
      await app.close()
    }
  },
)

t.test(
  'check finds the clients whose tokens would fare worse once they are in doubt',
  async (t) => {
    const hidden = {
      ...groupsMapper,
      config: { ...groupsMapper.config, 'introspection.token.claim': 'false' },
    }
    const elsewhere = mapper('oidc-audience-mapper', {
      'included.custom.audience': 'https://api.example',
    })
    const json = {
      ...demo,
      groups: [{ name: 'staff' }],
      users: [...demo.users, person('ann', { groups: ['/staff'] })],
      clients: [
        ...demo.clients,
        client('partial', { protocolMappers: [audienceMapper, hidden] }),
        client('mapped', {
          protocolMappers: [
            audienceMapper,
            mapper('oidc-usermodel-attribute-mapper', {
              'user.attribute': 'old',
              'claim.name': 'sub',
            }),
          ],
        }),
        client('foreign', { protocolMappers: [elsewhere] }),
      ],
    }
    const odd = await createRealm(t, json)
    const audience = ['demo-api', 'https://api.example']
    const { problems } = await realmgateJson(['check', '--realm', saveJson(json)], {
      env: { ...WATCHING, KEYCLOAK_AUDIENCE: audience.join() },
    })
    t.match(
      problems.filter(({ code }) => code.startsWith('introspection')),
      {
        length: 2,
        0: { code: 'introspection_refused', level: 'error', message: '"foreign"' },
        1: { code: 'introspection_incomplete', level: 'warning', message: '"partial"' },
      },
    )
    t.match(
      problems.find(({ code }) => code === 'subject_mapped'),
      { message: '"mapped"' },
    )
    const tokens = [
      await odd.token('ann', { client_id: 'foreign' }),
      await odd.token('ann', { client_id: 'partial' }),
    ]
    const app = await guardedApp(t, {
      ...odd.options,
      audience,
      introspection,
      watch: true,
      timeoutSeconds: 30,
    })
    await t.rejects(app.realmgate.verify(tokens[0]), { code: INACTIVE })
    t.strictSame((await app.realmgate.verify(tokens[1])).groups, [])
  },
)

t.test(
  'a token that an exchange has narrowed stays narrow, and no token outlives its realm',
  async (t) => {
    const gateway = client('gateway', {
      publicClient: false,
      secret: 's',
      attributes: { 'standard.token.exchange.enabled': 'true' },
    })
    const own = await createRealm(t, {
      ...demo,
      roles: {
        ...demo.roles,
        client: { 'demo-api': [{ name: 'reader' }], other: [{ name: 'boss' }] },
      },
      users: [
        ...demo.users,
        person('ann', { clientRoles: { 'demo-api': ['reader'], other: ['boss'] } }),
      ],
      clients: [...demo.clients, gateway, client('other')],
    })
    const credentials = { client_id: 'gateway', client_secret: 's' }
    const wide = await own.token('ann', credentials)
    const { access_token: narrow } = await grant(own.issuer, {
      ...credentials,
      grant_type: 'urn:ietf:params:oauth:grant-type:token-exchange',
      subject_token: wide,
      subject_token_type: 'urn:ietf:params:oauth:token-type:access_token',
      audience: 'demo-api',
    })
    const start = (more, access) =>
      guardedApp(t, { ...own.options, introspection, timeoutSeconds: 30, ...more }, (app) =>
        app.get('/', { config: { access } }, handler),
      )
    const boss = { role: { client: 'other', name: 'boss' } }
    const watching = await start({ watch: { everySeconds: EVERY_SECONDS } }, boss)
    for (const app of [watching, await start({}, { ...boss, introspect: true })]) {
      t.same(
        [await outcome(app, '/', wide), await outcome(app, '/', narrow)],
        ['ok', '403 role_missing'],
      )
    }

    await own.remove()
    await t.resolves(
      until(async () => (await outcome(watching, '/', wide)) === '503 issuer_unavailable', 20),
    )
  },
)
