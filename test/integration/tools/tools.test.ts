import { resolve } from 'node:path'
import Fastify from 'fastify'
import t from 'tap'
import { ask } from '../../support/app.js'
import { DEMO_REALM, realmgate, realmgateJson, saveJson, serve } from '../../support/cli.js'
import { dpopKey } from '../../support/events.js'
import {
  codeFlow,
  createRealm,
  demoRealm,
  keycloakUrl,
  realmJson,
  serviceToken,
  signIn,
} from '../../support/keycloak.js'
import { mapper, person } from '../../support/realms.js'
import shop from '../../support/shop-app.js'

const SHOP_APP = resolve('test/support/shop-app.js')
const SHOP_REALM = resolve('test/support/shop-realm.json')

/** Compares every cell of the table with what a real token gets. A role's row is tried by a new user with just that role. */
async function compare(t, realm, { callers }, statusOf) {
  const made = new Map()
  async function userWith(role) {
    const [name, client] = role.split(' of client ')
    const username = `holder-${made.size}`
    if (!made.has(role)) {
      const users = [
        person(
          username,
          client
            ? { clientRoles: { [client]: [name] } }
            : { realmRoles: [name.replace(/^default-roles-.*/, `default-roles-${realm.name}`)] },
        ),
      ]
      await realm.admin('POST', '/partialImport', { users })
      made.set(role, username)
    }
    return made.get(role)
  }
  for (const { kind, names, clients, statuses } of callers) {
    for (const name of names) {
      for (const client_id of clients) {
        const username = kind === 'role' ? await userWith(name) : name
        const tokenWith = async (more) => {
          if (kind === 'service account') return serviceToken(realm.issuer, client_id)
          if (kind === 'disabled user') {
            return realm.token(username, { client_id }).catch(() => undefined)
          }
          return (
            client_id === 'demo-docs'
              ? await codeFlow(realm.issuer, username)
              : await realm.signIn(username, { client_id, ...more })
          ).access_token
        }
        const token = await tokenWith()
        const real = {}
        for (const [route, expected] of Object.entries(statuses)) {
          if (route.includes('/docs')) continue
          real[route] = await statusOf(route, token)
          // The shop's check says yes, and its optional scope is given when asked for.
          if (expected !== 'conditional') continue
          const holds = route.endsWith('/export')
            ? real[route] === 403 &&
              (await statusOf(route, await tokenWith({ scope: 'export' }))) === 200
            : real[route] === 200
          if (holds) real[route] = expected
        }
        t.strictSame(
          real,
          Object.fromEntries(Object.keys(real).map((route) => [route, statuses[route]])),
          `${kind} ${name} through ${client_id}`,
        )
      }
    }
  }
}

t.test(
  'the table for the demo realm, and for its export, equals what real tokens get',
  async (t) => {
    const realm = await createRealm(t)
    const server = await serve(t, realm.env)
    await server.ready()
    const [table, exported] = await Promise.all(
      [DEMO_REALM, DEMO_REALM.replace('.json', '.export.json')].map((file) =>
        realmgateJson(['routes', '--realm', file], { env: realm.env }),
      ),
    )
    t.equal(table.callers.flatMap(({ names }) => names).length, 10)
    t.strictSame(exported, table)
    await compare(t, realm, table, async (route, token) => {
      const [method, path] = route.split(' ')
      return (
        await fetch(server.url + path, { method, headers: { authorization: `Bearer ${token}` } })
      ).status
    })
  },
)

t.test(
  'so does the table for a realm with nested groups, composites and scope mappings',
  async (t) => {
    const realm = await createRealm(t, realmJson(SHOP_REALM))
    process.env.KEYCLOAK_ISSUER = realm.issuer
    const app = Fastify().register(shop)
    t.teardown(() => app.close())
    const tableOf = (file) =>
      realmgateJson(['routes', '--app', SHOP_APP, '--realm', file], { env: realm.env })
    const table = await tableOf(SHOP_REALM)
    t.same(
      new Set(table.callers.flatMap(({ statuses }) => Object.values(statuses))),
      new Set([200, 401, 403, 'conditional']),
    )

    const partial = await tableOf(
      saveJson(
        await realm.admin('POST', '/partial-export?exportClients=true&exportGroupsAndRoles=true'),
      ),
    )
    const withoutUsers = ({ callers }) =>
      JSON.stringify(callers.filter(({ kind }) => !kind.endsWith('user'))).replaceAll(
        realm.name,
        'shop',
      )
    t.equal(
      withoutUsers(partial),
      withoutUsers(table),
      "the console's export gives the same, without the users",
    )
    await compare(
      t,
      realm,
      table,
      async (route, token) => (await ask(app, route, token)).statusCode,
    )
  },
)

const demo = demoRealm()
const withClients = (change) => ({
  ...demo,
  clients: demo.clients.map((client) =>
    client.clientId === 'demo-api' ? client : { ...client, ...change },
  ),
})
const withAttribute = (name, value) => withClients({ attributes: { [name]: value } })

const BROKEN = [
  [
    'role_unknown',
    JSON.parse(JSON.stringify(demo).replaceAll('"ADMIN"', '"Admins"')),
    '403 role_missing',
    /Did you mean "Admins"/,
    /role must exist/,
  ],
  [
    'role_unmapped',
    { ...demo, scopeMappings: [{ client: 'demo-cli', roles: ['USER'] }] },
    '403 role_missing',
    /dedicated scope > Scope/,
    /dedicated scope > Scope/,
  ],
  [
    'audience_missing',
    withClients({ protocolMappers: [] }),
    '401 audience_wrong',
    /Add mapper > Audience/,
    /Add mapper > Audience/,
  ],
  [
    'audience_missing',
    withClients({
      protocolMappers: [
        mapper('oidc-audience-mapper', {
          'included.client.audience': 'demo-api',
          'access.token.claim': 'false',
        }),
      ],
    }),
    '401 audience_wrong',
    /Audience/,
    /Audience/,
  ],
  [
    'subject_missing',
    withClients({ defaultClientScopes: ['roles'] }),
    '401 claim_missing',
    /"basic"/,
    /"basic"/,
  ],
  [
    'subject_missing',
    { ...demo, attributes: {} },
    '401 claim_missing',
    /"basic".*CreateDefaultClientScopes/,
    /"basic"/,
  ],
  [
    'subject_missing',
    withAttribute('client.use.lightweight.access.token.enabled', 'true'),
    '401 claim_missing',
    /lightweight/,
    /lightweight/,
  ],
  [
    'roles_missing',
    withClients({ defaultClientScopes: ['basic'] }),
    '403 role_missing',
    /"roles"/,
    /"roles" scope/,
  ],
  [
    'algorithm_not_allowed',
    withAttribute('access.token.signed.response.alg', 'HS256'),
    '401 algorithm_not_allowed',
    /signature algorithm/,
    /signature algorithm/,
  ],
  [
    'proof_unsupported',
    withAttribute('dpop.bound.access.tokens', 'true'),
    '401 proof_required',
    /resourceUrl/,
    /resourceUrl/,
  ],
]

for (const [code, json, outcome, fix, hint] of BROKEN) {
  t.test(`${code}: Keycloak's token is refused, and explain names the same cause`, async (t) => {
    const realm = await createRealm(t, json)
    const proof = code === 'proof_unsupported' && {
      dpop: await (
        await dpopKey()
      ).proof(`${realm.issuer}/protocol/openid-connect/token`, undefined, { htm: 'POST' }),
    }
    const token = (await realm.signIn('admin', {}, { ...proof })).access_token
    const [report, explained, server] = await Promise.all([
      realmgateJson(['check', '--realm', saveJson(json), '--audience', 'demo-api']),
      realmgateJson(['explain', token, '--route', 'GET /admin/something'], { env: realm.env }),
      serve(t, realm.env),
    ])
    t.match(
      [report.exit, report.problems.find((problem) => problem.code === code)],
      [1, { level: 'error', fix }],
    )
    t.equal(await server.outcome('/admin/something', token), outcome)
    t.match(
      [
        explained.exit,
        `${explained.status} ${explained.code}`,
        explained.checks.find((check) => check.code === explained.code).hint,
      ],
      [1, outcome, hint],
    )
  })
}

t.test('realm_disabled: Keycloak gives no token, and the table says 401', async (t) => {
  for (const [enabled, level] of [
    [false, 'error'],
    [undefined, 'warning'],
  ]) {
    await t.rejects((await createRealm(t, { ...demo, enabled })).token('admin'), /not enabled/)
    t.match(
      (
        await realmgateJson([
          'check',
          '--realm',
          saveJson({ ...demo, enabled }),
          '--audience',
          'demo-api',
        ])
      ).problems[0],
      {
        code: 'realm_disabled',
        level,
      },
    )
  }
  const { callers } = await realmgateJson([
    'routes',
    '--realm',
    saveJson({ ...demo, enabled: false }),
    '--audience',
    'demo-api',
  ])
  t.same(new Set(callers.map(({ statuses }) => statuses['GET /me'])), new Set([401]))
})

t.test(
  'an export of version 24, which has no basic scope, still gives tokens with sub, as check says',
  async (t) => {
    const exported = await (
      await createRealm(t)
    ).admin('POST', '/partial-export?exportClients=true&exportGroupsAndRoles=true')
    const dropBasic = (key, value) =>
      key === 'id' || key === 'containerId'
        ? undefined
        : Array.isArray(value)
          ? value.filter((each) => each !== 'basic' && each?.name !== 'basic')
          : value
    const old = {
      ...JSON.parse(JSON.stringify(exported), dropBasic),
      realm: 'old',
      keycloakVersion: '24.0.5',
      users: demo.users,
      components: undefined,
    }
    const realm = await createRealm(t, old)
    t.equal(
      (await realmgate(['check', '--realm', saveJson(old), '--audience', 'demo-api'])).code,
      0,
    )
    t.equal(
      (
        await realmgate(['explain', await realm.token('admin'), '--route', '/admin/something'], {
          env: realm.env,
        })
      ).code,
      0,
    )
  },
)

t.test('check passes the live server, and names a wrong realm or host', async (t) => {
  const check = (issuer, ...more) =>
    realmgateJson(['check', '--issuer', issuer, '--audience', 'demo-api', ...more])
  t.match(await check(`${keycloakUrl}/realms/demo`, '--strict'), {
    exit: 0,
    passed: [/is reachable/, /advertises/, /RS256/, /clock is within/],
  })
  t.match(await check(`${keycloakUrl}/realms/Demo`), {
    exit: 1,
    problems: [{ code: 'unreachable', fix: /letter case/ }],
  })
  t.match(await check(`${keycloakUrl}/auth/realms/demo`), {
    exit: 1,
    problems: [{ code: 'unreachable', fix: /\/auth prefix/ }],
  })
  t.match(await check(`${keycloakUrl.replace('localhost', '127.0.0.1')}/realms/demo`), {
    exit: 1,
    problems: [{ code: 'issuer_mismatch' }],
  })
  const patient = await createRealm(t, { ...demo, accessCodeLifespan: 600 })
  t.match(await check(patient.issuer), {
    exit: 0,
    problems: [
      {
        code: 'clock_drift',
        level: 'warning',
        message: /5[34]\d s ahead.*unless.*Client Login Timeout/,
      },
    ],
  })
})

t.test('token gets one that explain accepts, as does a whole token response', async (t) => {
  const env = { KEYCLOAK_ISSUER: `${keycloakUrl}/realms/demo`, KEYCLOAK_AUDIENCE: 'demo-api' }
  const inputs = [
    (await realmgate(['token', 'user'], { env })).stdout,
    (await realmgate(['token', 'service-account-demo-job'], { env })).stdout,
    JSON.stringify(await signIn(env.KEYCLOAK_ISSUER, 'user')),
  ]
  for (const input of inputs) {
    t.match(await realmgate(['explain', '--route', '/user/something'], { env, input }), {
      code: 0,
      stdout: 'Accepted on GET /user/something.',
    })
  }
  t.match(await realmgate(['token', 'user'], { env: { ...env, REALMGATE_PASSWORD: 'wrong' } }), {
    code: 1,
    stdout: /^$/,
    stderr: /Invalid user credentials/,
  })
})
