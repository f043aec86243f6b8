// TEST_REALMS=<count> compares more realms, and TEST_FIRST_REALM=<seed> others.
import { isDeepStrictEqual } from 'node:util'
import { decodeJwt } from 'jose'
import t from 'tap'
import { service } from '../../../src/service/app.js'
import { readSettings } from '../../../src/service/settings.js'
import { startTestIssuer } from '../../../src/testing/index.js'
import { ask, bareApp } from '../../support/app.js'
import { realmgateJson, saveJson } from '../../support/cli.js'
import { createRealm, grant } from '../../support/keycloak.js'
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

let tokens = 0
for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
  await t.test(`realm ${seed}`, async (t) => {
    const json = randomRealm(seed)
    const file = saveJson(json)
    const realm = await createRealm(t, json, json.realm)
    const local = await startTestIssuer({ realmFile: file })
    t.teardown(local.close)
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

    const app = bareApp(t)
    await app.register(service, { settings: readSettings(realm.env) }).ready()
    const { callers } = await realmgateJson(['routes', '--realm', file], { env: realm.env })
    const [claims, statuses] = [[], []]
    for (const { kind, names, clients, statuses: predicted } of callers.filter(
      ({ kind }) => kind !== 'role',
    )) {
      for (const [name, client] of names.flatMap((name) =>
        clients.map((client) => [name, client]),
      )) {
        const { id } = (await realm.admin('GET', `/clients?clientId=${client}`))[0]
        const optional = (await realm.admin('GET', `/clients/${id}/optional-client-scopes`))
          .map(({ name }) => name)
          .filter((name) => name !== 'offline_access')
        const real = []
        for (const scope of [undefined, ['openid', ...optional].join(' ')]) {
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
        for (const path of [
          '/me',
          '/user/something',
          '/admin/something',
          '/super-admin/something',
        ]) {
          const [plain, widest] = await Promise.all(
            real.map(async (token) => (await ask(app, path, token)).statusCode),
          )
          const status = plain !== 200 && widest === 200 ? 'conditional' : plain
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
  })
}
console.error(`random realms: ${tokens} tokens of ${COUNT} realms were compared`)
