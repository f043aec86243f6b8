// TEST_REALMS=<count> compares more realms, and TEST_FIRST_REALM=<seed> others.
import { isDeepStrictEqual } from 'node:util'
import { decodeJwt } from 'jose'
import t from 'tap'
import { service } from '../../../src/service/app.js'
import { readSettings } from '../../../src/service/settings.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { ask, bareApp } from '../../support/app.js'
import { realmgate, realmgateJson, saveJson, saveText } from '../../support/cli.js'
import { createRealm, grant, realmJson } from '../../support/keycloak.js'
import { createReader } from '../../support/reader.js'
import { randomChanges } from '../../support/random-changes.js'
import { randomRealm } from '../../support/random-realm.js'

const [COUNT, FIRST] = [
  Number(process.env.TEST_REALMS ?? 6),
  Number(process.env.TEST_FIRST_REALM ?? 1),
]

/** Every claim. What is new in each token is reduced to its type, and lists have no order. */
function essence(token, hasOwnId) {
  const { exp, iat, jti, iss, sid, sub, scope, ...rest } = decodeJwt(token)
  const inOrder = (_name, value) =>
    Array.isArray(value) ? value.map((item) => JSON.stringify(item)).sort() : value
  // Where the session limits it, a second can pass between its start and the token's.
  const claims = {
    ...rest,
    life: Math.round((exp - iat) / 10),
    ids: [jti, iss, sid].map((each) => typeof each).join(),
    sub: hasOwnId ? sub : typeof sub,
    scope: scope.split(' '),
  }
  return JSON.parse(JSON.stringify(claims, inOrder))
}

const PATHS = ['/me', '/user/something', '/admin/something', '/super-admin/something']
const CHANGES_PER_REALM = 3

const formFor = (name, client_id, scope) => ({
  client_id,
  client_secret: `${client_id}-secret`,
  ...(name.startsWith('service-account-')
    ? { grant_type: 'client_credentials' }
    : { grant_type: 'password', username: name, password: name }),
  ...(scope && { scope }),
})
const tokenFrom = async (issuer, ...request) =>
  (await grant(issuer, formFor(...request))).access_token

/** The scopes for a plain token, and for the broadest one. */
async function scopesOf(realm, client) {
  const optional = await realm.admin(
    'GET',
    `/clients/${await realm.clientId(client)}/optional-client-scopes`,
  )
  return [
    undefined,
    [
      'openid',
      ...optional.map(({ name }) => name).filter((name) => name !== 'offline_access'),
    ].join(' '),
  ]
}

async function statusOf(app, path, tokens) {
  const [plain, broadest] = await Promise.all(
    tokens.map(async (token) => (await ask(app, path, token)).statusCode),
  )
  return plain !== 200 && broadest === 200 ? 'conditional' : plain
}

/** Maps `<caller> <client> GET <path>` to the status that real tokens get. */
async function realStatuses(realm, app, pairs) {
  const statuses = {}
  for (const [name, client] of pairs) {
    const real = []
    // Keycloak gives a disabled user no token.
    for (const scope of await scopesOf(realm, client)) {
      real.push(await tokenFrom(realm.issuer, name, client, scope).catch(() => undefined))
    }
    for (const path of PATHS) {
      statuses[`${name} ${client} GET ${path}`] = await statusOf(app, path, real)
    }
  }
  return statuses
}

let [tokens, changedStatuses] = [0, 0]
for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
  await t.test(`realm ${seed}`, async (t) => {
    const json = randomRealm(seed)
    const file = saveJson(json)
    const realm = await createRealm(t, json, json.realm)
    const local = await startTestIssuer({ realmFile: file })
    t.teardown(local.close)

    const app = bareApp(t)
    await app.register(service, { settings: readSettings(realm.env) }).ready()
    const { callers } = await realmgateJson(['routes', '--realm', file], { env: realm.env })
    const [claims, statuses, pairs] = [[], [], []]
    for (const { kind, names, clients, statuses: predicted } of callers.filter(
      ({ kind }) => kind !== 'role',
    )) {
      for (const [name, client] of names.flatMap((name) =>
        clients.map((client) => [name, client]),
      )) {
        pairs.push([name, client])
        const real = []
        for (const scope of await scopesOf(realm, client)) {
          real.push(await tokenFrom(realm.issuer, name, client, scope))
          const hasOwnId = json.users.some(({ username }) => username.toLowerCase() === name)
          const [theirs, ours] = [real.at(-1), await tokenFrom(local.url, name, client, scope)].map(
            (token) => essence(token, hasOwnId),
          )
          tokens++
          for (const claim of new Set([...Object.keys(theirs), ...Object.keys(ours)])) {
            if (!isDeepStrictEqual(theirs[claim], ours[claim])) {
              claims.push(
                `${name} through ${client}: ${claim} is ${JSON.stringify(theirs[claim])}, not ${JSON.stringify(ours[claim])}`,
              )
            }
          }
        }
        for (const path of PATHS) {
          const status = await statusOf(app, path, real)
          if (status !== predicted[`GET ${path}`]) {
            statuses.push(
              `${kind} ${name} through ${client} gets ${status} on ${path}, not ${predicted[`GET ${path}`]}`,
            )
          }
        }
      }
    }
    t.ok(
      callers
        .flatMap(({ kind, names, clients }) =>
          kind === 'user' ? names.length * clients.length : [],
        )
        .reduce((sum, each) => sum + each) === 12,
    )
    t.strictSame({ claims, statuses }, { claims: [], statuses: [] })
    const { problems } = await realmgateJson(['check', '--realm', file], { env: realm.env })
    t.notMatch(problems.map(({ code }) => code).join(), 'import_refused')

    const env = { ...realm.env, ...(await createReader(t, realm)) }
    const exportOf = async (source) =>
      (await realmgate(['export', '--users', '--realm', source], { env })).stdout
    const matrixOf = async (source) =>
      (await realmgateJson(['routes', '--realm', source], { env })).callers
    const exported = await exportOf(realm.issuer)
    t.strictSame(await matrixOf(realm.issuer), callers, 'the live realm gives the same matrix')
    t.strictSame(await matrixOf(saveText(exported)), callers, 'so does its export')
    t.strictSame(await matrixOf(saveText(await exportOf(file))), callers, "and the file's export")
    t.match(await realmgateJson(['diff', file, realm.issuer, '--strict'], { env }), {
      exit: 0,
      usersCompared: true,
      changes: { length: 0 },
    })

    let before = { file, statuses: await realStatuses(realm, app, pairs) }
    for (const { name, apply } of randomChanges(seed, CHANGES_PER_REALM)) {
      await apply(realm)
      const now = await realStatuses(realm, app, pairs)
      const { changes } = await realmgateJson(['diff', before.file, realm.issuer], { env })
      const named = changes
        .filter(({ kind }) => kind === 'user' || kind === 'service account')
        .flatMap(({ names, clients, routes, status }) =>
          pairs
            .filter(
              ([caller, client]) => names.includes(caller) && (clients?.includes(client) ?? true),
            )
            .flatMap((pair) => routes.map((route) => [`${pair.join(' ')} ${route}`, status])),
        )
      const changed = Object.entries(now).filter(([key, status]) => before.statuses[key] !== status)
      changedStatuses += changed.length
      t.strictSame(named.sort(), changed.sort(), `diff names whose status changed: ${name}`)
      before = { file: saveText(await exportOf(realm.issuer)), statuses: now }
    }

    await realm.remove()
    const copy = await createRealm(
      t,
      realmJson(saveText(exported), { JOB_SECRET: 'job-secret' }),
      json.realm,
    )
    Object.assign(env, await createReader(t, copy))
    // Without the user profile, Keycloak no longer shows the users' attributes to the reader.
    const withoutAttributes = (text) => ({
      ...JSON.parse(text),
      users: JSON.parse(text).users.map((user) => ({ ...user, attributes: undefined })),
    })
    t.strictSame(
      withoutAttributes(await exportOf(copy.issuer)),
      withoutAttributes(exported),
      'Keycloak imports the export as it is',
    )
    t.strictSame(await matrixOf(copy.issuer), callers, 'and it gives the same access')
  })
}
t.ok(changedStatuses > 0, 'some change mattered')
console.error(
  `random realms: ${tokens} tokens and ${changedStatuses} changed statuses of ${COUNT} realms were compared`,
)
