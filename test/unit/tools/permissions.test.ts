// Permissions, organizations and certificates in the tools.
import { readFileSync } from 'node:fs'
import t from 'tap'
import { DEMO_REALM, realmgateJson, saveApp, saveJson } from '../../support/cli.js'
import { roles, startRealm } from '../../support/issuer.js'
import {
  audienceMapper,
  mapper,
  organizationGroupsMapper,
  passwordClient,
  person,
  resourceServer,
  withApiClient,
} from '../../support/realms.js'

const demo = JSON.parse(readFileSync(DEMO_REALM, 'utf8'))
const env = { KEYCLOAK_ISSUER: 'http://localhost/realms/demo' }
const options = {
  introspection: { clientId: 'demo-api', clientSecret: 'secret' },
  authorizedParties: ['app', 'bound', 'dpop'],
}
const json = {
  ...demo,
  scopeMappings: [],
  clientScopeMappings: {},
  organizationsEnabled: true,
  users: ['ann', 'bob', 'cy'].map((name) => person(name)),
  clients: [
    resourceServer({ orders: { view: 'USER' }, stock: { count: 'USER' } }),
    passwordClient('app', { protocolMappers: [audienceMapper, organizationGroupsMapper] }),
  ],
  organizations: [
    {
      name: 'acme',
      groups: [{ id: 'g', name: 'admins', realmRoles: ['ADMIN'] }],
      members: [{ username: 'ann', groups: ['g'] }, { username: 'bob' }],
    },
  ],
}
const ROUTES = `{
  '/orders': { permissions: [{ resource: 'orders', scope: 'view' }] },
  '/acme': { organization: { alias: 'acme' } },
  '/orgs/:org': { organization: { alias: (request) => request.params.org, role: 'ADMIN' } },
}`
const withClient = (client) => ({ clients: [...json.clients, client] })
const bound = passwordClient('bound', {
  attributes: { 'tls.client.certificate.bound.access.tokens': 'true' },
})

t.test('check finds what the realm lacks', async (t) => {
  const permission = (resource, scope) =>
    `{ '/': { permissions: [{ resource: ${resource}, scope: '${scope}' }] } }`
  const attribute = mapper('oidc-usermodel-attribute-mapper', {
    'user.attribute': 'company',
    'claim.name': 'organization',
  })
  for (const [expected, routes, change = {}, more = {}] of [
    [[], ROUTES],
    [['error resource_unknown'], permission("'Orders'", 'view')],
    [['error resource_scope_unknown'], permission("'orders'", 'count')],
    [[], permission('() => "x"', 'count')],
    [['error resource_scope_unknown'], permission('() => "x"', 'typo')],
    [['error authorization_off'], ROUTES, { clients: json.clients.slice(1) }],
    [['error boot_failed'], ROUTES, {}, { authorizedParties: undefined }],
    [
      ['warning policy_reads_token'],
      ROUTES,
      { clients: [resourceServer({ orders: { view: 'USER' } }, 'false'), json.clients[1]] },
    ],
    [
      ['error organizations_off'],
      "{ '/': { organization: { alias: () => 'x' } } }",
      { organizationsEnabled: false },
    ],
    [['error organization_unknown'], "{ '/': { organization: { alias: 'Acme' } } }"],
    [['warning organization_unknown'], ROUTES, { organizations: undefined }],
    [['error role_unknown'], "{ '/': { organization: { alias: 'acme', role: 'BOSS' } } }"],
    [
      ['error organization_unmapped'],
      ROUTES,
      { clients: [json.clients[0], passwordClient('app')] },
    ],
    [
      ['error organization_unmapped'],
      "{ '/': { organization: { alias: 'acme' } } }",
      { clients: [passwordClient('app', { defaultClientScopes: ['basic'] })] },
    ],
    [
      ['warning organization_claim_shared'],
      ROUTES,
      withClient(passwordClient('dpop', { protocolMappers: [audienceMapper, attribute] })),
    ],
    [
      ['warning introspection_incomplete'],
      ROUTES,
      { clients: [{ ...json.clients[0], defaultClientScopes: ['basic'] }, json.clients[1]] },
    ],
    [['warning certificate_unread'], ROUTES, withClient(bound)],
  ]) {
    const { problems } = await realmgateJson(
      [
        'check',
        '--app',
        saveApp({ ...options, ...more }, routes),
        '--realm',
        saveJson(withApiClient({ ...json, ...change })),
      ],
      { env },
    )
    t.strictSame(
      problems.flatMap(({ level, code }) => (code === 'password_grant' ? [] : `${level} ${code}`)),
      expected,
    )
  }
})

t.test('routes says who might reach what', async (t) => {
  const dpop = passwordClient('dpop', { attributes: { 'dpop.bound.access.tokens': 'true' } })
  const file = saveJson({ ...json, clients: [...json.clients, bound, dpop] })
  async function table(more) {
    const app = saveApp(
      `{ ...${JSON.stringify({ ...options, resourceUrl: 'http://localhost' })}, ${more} }`,
      ROUTES.replace('{', "{ '/': 'authenticated',"),
    )
    const { routes, callers } = await realmgateJson(['routes', '--app', app, '--realm', file], {
      env,
    })
    const row = (name, client) => {
      const { statuses } = callers.find(
        ({ names, clients }) => names.includes(name) && clients.includes(client),
      )
      return ['/', '/orders', '/acme', '/orgs/:org']
        .map((path) => String(statuses[`GET ${path}`]).slice(0, 4))
        .join(' ')
    }
    return { routes, row }
  }
  const { routes, row } = await table('')
  t.strictSame(
    routes
      .filter(({ method, path }) => method === 'GET' && !path.includes('.well'))
      .map(({ access, conditional }) => [access, conditional])
      .sort(),
    [
      ['authenticated', false],
      ['membership of organization acme', false],
      ['permission view on orders', true],
      ["role ADMIN in the request's organization", true],
    ],
  )
  t.strictSame(
    [row('ann', 'app'), row('bob', 'app'), row('cy', 'app'), row('cy', 'dpop'), row('cy', 'bound')],
    [
      '200 cond cond cond',
      '200 cond cond 403',
      '200 cond 403 403',
      '200 403 403 403',
      '401 401 401 401',
    ],
  )
  t.equal(
    (await table('clientCertificate: () => undefined')).row('cy', 'bound'),
    'cond cond 403 403',
  )
})

t.test('explain takes a name from the URL, and says what only a request can tell', async (t) => {
  const realm = await startRealm(t)
  const routes = ROUTES.replace(
    '{',
    "{ '/header': { organization: { alias: (request) => request.headers['x-org'] ?? 'other' } }, '/query': { organization: { alias: (request) => request.query.org } },",
  )
  async function explain(claims, route, name, more = '') {
    const token = await realm.token({
      aud: 'demo-api',
      azp: 'app',
      organization: { acme: roles('ADMIN') },
      ...claims,
    })
    const app = saveApp(`{ ...${JSON.stringify(options)}, ${more} }`, routes)
    const { status, checks } = await realmgateJson(
      ['explain', token, '--app', app, '--route', route],
      {
        env: { KEYCLOAK_ISSUER: realm.url },
      },
    )
    return `${status} ${checks.flatMap((check) => (check.name === name ? check.verdict : [])).join()}`
  }
  for (const [route, expected] of Object.entries({
    '/orgs/acme': '200 pass',
    '/orgs/beta': '403 fail',
    '/query?org=beta': '403 fail',
    '/orgs/:org': '200 unknown',
    '/header': '200 unknown',
  })) {
    t.equal(await explain({}, route, 'access'), expected, route)
  }
  t.equal(await explain({ exp: 1 }, '/orders', 'access'), '401 unknown')
  const cnf = { 'x5t#S256': 'thumbprint' }
  t.same(
    [
      await explain({ cnf }, '/acme', 'binding'),
      await explain({ cnf }, '/acme', 'binding', 'clientCertificate: () => undefined'),
    ],
    ['401 fail', '200 unknown'],
  )
})
