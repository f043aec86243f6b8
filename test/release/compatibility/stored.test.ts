// What each release's own code writes, today's code reads.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import browser from '../../../src/browser/index.js'
import { redisSessions, redisStore } from '../../../src/redis/index.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { bareApp, bearer, guardedApp, handler, outcome, times, until } from '../../support/app.js'
import {
  dpopHeaders,
  dpopKey,
  logoutToken,
  postLogout,
  postPush,
  push,
} from '../../support/events.js'
import { GREETINGS_REALM, startGreetings } from '../../support/greetings.js'
import { now, startRealm } from '../../support/issuer.js'
import { keycloakModel } from '../../support/keycloak-model.js'
import { cookieJar } from '../../support/login-form.js'
import { startRedis } from '../../support/redis.js'
import { releases } from '../../support/released.js'

const realm = await startRealm(t)

const BROWSER = {
  clientId: 'web',
  clientSecret: 'secret',
  appUrl: 'https://app.example',
  cookieSecrets: ['s'.repeat(32)],
}
const MANY_ROLES = Array.from({ length: 300 }, (_, index) => `role-${index}`)

/** Signs a user in at a release, and starts a second sign-in there. Today's code must serve the first and finish the second. */
async function browserSession(t, { load }, { roles, format, stores = [] }) {
  const model = keycloakModel().realm()
  // As at Keycloak, the ID token has no roles.
  model.idTokenClaims = { realm_access: undefined }
  const makeUser = model.user
  model.user = () => makeUser({ roles })
  const writer = bareApp(t)
  await writer.register((await load('index.js')).default, model.options)
  await writer.register((await load('browser/index.js')).default, {
    ...BROWSER,
    ...(stores[0] && { store: stores[0] }),
  })
  async function visit(app, url, jar) {
    const response = await app.inject({ url, headers: { cookie: jar.header() } })
    jar.keep([response.headers['set-cookie'] ?? []].flat())
    return response
  }
  async function startSignIn(jar) {
    const { searchParams } = new URL((await visit(writer, '/auth/login', jar)).headers.location)
    return `/auth/callback?${new URLSearchParams({ state: searchParams.get('state'), code: searchParams.get('nonce') })}`
  }
  const [signedIn, signingIn] = [cookieJar(), cookieJar()]
  await visit(writer, await startSignIn(signedIn), signedIn)
  const callback = await startSignIn(signingIn)
  await writer.close()
  t.match(signedIn.header(), format)

  const app = await guardedApp(t, model.options, (app) =>
    app.register(browser, { ...BROWSER, store: stores[1] }).after(() => app.get('/', handler)),
  )
  await visit(app, callback, signingIn)
  for (const jar of [signedIn, signingIn]) {
    t.same((await visit(app, '/', jar)).json().principal?.roles, roles)
  }
  const headers = { cookie: signedIn.header(), origin: BROWSER.appUrl, accept: 'text/html' }
  const signOut = await app.inject({ method: 'POST', url: '/auth/logout', headers })
  t.match(signOut.headers.location, 'id_token_hint=eyJ', 'it signs out with no confirmation')
}

t.test('4aa2e56: a session cookie of version 1 in several parts, and a login cookie', (t) =>
  browserSession(t, releases['4aa2e56'], {
    roles: MANY_ROLES.slice(0, 200),
    format: /session\.0=[2-9]\.v1\./,
  }),
)

for (const commit of ['ea02b0a', '706dfbb']) {
  const release = releases[commit]
  t.test(`${commit}: a session cookie of version 1`, (t) =>
    browserSession(t, release, { roles: ['USER'], format: /session\.0=1\.v1\./ }),
  )

  t.test(`${commit}: a session cookie of version 2`, (t) =>
    browserSession(t, release, { roles: MANY_ROLES, format: /session\.0=\d\.v2\./ }),
  )

  t.test(`${commit}: a session in Redis`, async (t) => {
    const client = await (await startRedis(t)).client()
    const stores = [
      (await release.load('redis/index.js')).redisSessions(client),
      redisSessions(client),
    ]
    await browserSession(t, release, { roles: MANY_ROLES, format: /session\.0=1\.id1\./, stores })
  })
}

t.test('706dfbb: a Greetings draft of version 2', async (t) => {
  const items = new Map()
  globalThis.sessionStorage = {
    getItem: (key) => items.get(key) ?? null,
    setItem: (key, value) => items.set(key, value),
  }
  t.teardown(() => delete globalThis.sessionStorage)
  const drafts = (folder) =>
    import(pathToFileURL(join(folder, 'examples/greetings/public/drafts.js')).href)
  const [user, draft] = [
    { subject: 'ann' },
    { text: 'Grüße 👋', attempt: { text: 'Grüße', key: '1' } },
  ]
  t.ok((await drafts(releases['706dfbb'].folder)).saveDraft(user, draft))
  t.strictSame((await drafts('.')).loadDraft(user), draft)
})

async function redisStream(t, { load }) {
  const client = await (await startRedis(t)).client()
  const options = {
    ...realm.options,
    logoutClients: ['web', 'mobile'],
    resourceUrl: 'https://api.example',
  }
  const writer = bareApp(t)
  await writer.register((await load('index.js')).default, {
    ...options,
    revocation: {
      store: (await load('redis/index.js').catch(() => load('revocation/redis.js'))).redisStore(
        client,
      ),
    },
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
  t.same(
    await times(5, (at) =>
      outcome(app, '/', realm.token({ iat, ...claims[at] }), { concurrent: true }),
    ),
    [...Array(4).fill('401 token_revoked'), 'ok'],
  )
  t.equal(await outcome(app, '/', undefined, proven), '401 proof_invalid')
}

async function greetingsDatabase(t, { folder }) {
  const issuer = await startTestIssuer({ realmFile: GREETINGS_REALM })
  t.teardown(issuer.close)
  const env = {
    KEYCLOAK_ISSUER: issuer.url,
    KEYCLOAK_WATCH: 'false',
    DATA_FOLDER: createTempFolder(),
  }
  const token = await issuer.token({ username: 'acme-user' })
  const read = (server) =>
    Promise.all(
      ['/api/greetings', '/api/profiles/me'].map(async (path) =>
        (await server.get(path, token)).json(),
      ),
    )

  const writer = await startGreetings(t, env, join(folder, 'examples/greetings'))
  const headers = { ...bearer(token), 'content-type': 'application/json' }
  const first = {
    method: 'POST',
    headers: { ...headers, 'idempotency-key': 'first' },
    body: JSON.stringify({ text: 'Grüße 👋' }),
  }
  await fetch(`${writer.url}/api/greetings`, first)
  const written = await read(writer)
  t.has(written, [
    { greetings: [{ text: 'Grüße 👋', author: 'acme-user', canDelete: true }] },
    { company: 'Acme' },
  ])
  await writer.kill('SIGTERM')
  const reader = await startGreetings(t, env)
  // Version 2 of the schema stores the key, so a retry adds nothing.
  if (existsSync(join(folder, 'examples/greetings/migrations/002-idempotency-keys.sql'))) {
    await fetch(`${reader.url}/api/greetings`, first)
  }
  t.strictSame(await read(reader), written)
  const post = {
    method: 'POST',
    headers: { ...headers, 'idempotency-key': '1' },
    body: '{"text":"New"}',
  }
  t.equal((await fetch(`${reader.url}/api/greetings`, post)).status, 201)
}

for (const [commit, release] of Object.entries(releases)) {
  t.test(`${commit}: a Redis stream with each kind of entry, and a used proof`, (t) =>
    redisStream(t, release),
  )
  t.test(`${commit}: a Greetings database`, (t) => greetingsDatabase(t, release))
}
