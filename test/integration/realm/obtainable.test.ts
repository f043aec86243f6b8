// Each way to widen access is made on the real Keycloak. A real token confirms it, and `diff` names it.
import { readFileSync } from 'node:fs'
import { setTimeout as delay } from 'node:timers/promises'
import { decodeJwt } from 'jose'
import t from 'tap'
import { stepUpSettings } from '../../../src/tools/init/step-up-flow.js'
import { guardedApp, handler, outcome } from '../../support/app.js'
import { realmgate, realmgateJson, saveApp, saveJson, saveText } from '../../support/cli.js'
import { admin, createRealm, realmJson } from '../../support/keycloak.js'
import { cookieJar } from '../../support/login-form.js'
import { createReader } from '../../support/reader.js'
import {
  attributeMapper,
  audienceMapper,
  hardcodedClaim,
  organizationGroupsMapper,
  partnerMapper,
  passwordClient,
  person,
  profileWith,
} from '../../support/realms.js'
import { oneTimeCode, OTP_CREDENTIAL } from '../../support/step-up.js'
import {
  addMapper,
  administerAs,
  ASKS_CODE,
  browse,
  createPartner,
  editOwnAttribute,
  EXECUTIONS,
  grantRight,
  removeSecondFactor,
  REDIRECT_URI,
  tokenOfPat,
} from '../../support/ways-in.js'

const [NO_ROLE, STEP_UP] = ['403 role_missing', '401 step_up_required']
const ROUTES = {
  '/refunds': { role: 'finance' },
  '/payouts': { acr: ['gold'], maxAgeSeconds: 300 },
}
const module = saveApp({}, JSON.stringify(ROUTES))
const { attributes, flows } = stepUpSettings(['gold'])
const careful = person('careful')
const json = {
  realm: 'shop',
  enabled: true,
  attributes,
  ...flows,
  otpPolicyType: 'totp',
  otpPolicyCodeReusable: true,
  otpPolicyLookAheadWindow: 1,
  roles: { realm: [{ name: 'finance' }] },
  users: [
    person('ann', { realmRoles: ['finance'] }),
    person('bob', { clientRoles: { account: ['manage-account'] } }),
    { ...careful, credentials: [...careful.credentials, OTP_CREDENTIAL] },
  ],
  clients: [
    passwordClient('web', {
      standardFlowEnabled: true,
      redirectUris: [REDIRECT_URI],
      protocolMappers: [audienceMapper, organizationGroupsMapper],
    }),
    { clientId: 'demo-api', secret: 'demo-api-secret', standardFlowEnabled: false },
  ],
  components: profileWith('department', ['user', 'admin']),
  identityProviders: [await createPartner(t)],
  organizationsEnabled: true,
  organizations: [{ name: 'acme', alias: 'acme', members: [{ username: 'bob' }] }],
}
const realm = await createRealm(t, json)
const env = { ...realm.env, ...(await createReader(t, realm)) }
const appWith = (t, routes, options = {}) =>
  guardedApp(t, { ...realm.options, timeoutSeconds: 30, ...options }, (app) => {
    for (const [path, access] of Object.entries(routes)) {
      app.get(path, { config: { access } }, handler)
    }
  })
const app = await appWith(t, ROUTES)
const tokenOf = (username, form) => realm.token(username, { client_id: 'web', ...form })
const exportOf = async (source = realm.issuer) =>
  (await realmgate(['export', '--users', '--realm', source], { env })).stdout
const codesOf = async (source = realm.issuer) =>
  (await realmgateJson(['check', '--realm', source, '--app', module], { env })).problems.flatMap(
    ({ level, code }) => (level === 'error' ? code : []),
  )
async function diff(old, ...flags) {
  const { code, stdout, stderr } = await realmgate(
    ['diff', old, realm.issuer, ...(flags.includes('--app') ? [] : ['--app', module]), ...flags],
    { env },
  )
  return [
    code,
    ...(code === 2 ? [stderr] : stdout.split('\n').filter((line) => /^[-+!#] /.test(line))),
  ]
}

/** `change` resolves to the function that undoes it, and `attempt` to the outcome of a real token. */
const widening = (name, { change, attempt, refused, line, errors = [] }) =>
  t.test(name, async (t) => {
    t.equal(await attempt(), refused, 'before')
    const before = saveText(await exportOf())
    const undo = await change()
    t.match(await diff(before), { length: 2, 0: 1, 1: line })
    t.strictSame(
      await diff(saveText(await exportOf()), '--strict'),
      [0],
      'the new export is no change',
    )
    t.strictSame(await codesOf(), errors)
    t.equal(await attempt(), 'ok', 'after')
    await undo()
  })

await t.test('the file, the live realm and its export agree', async (t) => {
  t.strictSame(await diff(saveJson({ ...json, realm: realm.name }), '--strict'), [0])
  t.strictSame(await codesOf(), [])
  const exported = await exportOf()
  t.notMatch(
    exported,
    new RegExp(`${json.identityProviders[0].config.clientSecret}|realms/partner`),
  )
  const copy = await createRealm(t, realmJson(saveText(exported)))
  const read = async (source, env) =>
    JSON.parse((await realmgate(['export', '--realm', source], { env })).stdout)
  const [original, imported] = [
    JSON.parse(exported),
    await read(copy.issuer, await createReader(t, copy)),
  ]
  for (const field of ['browserFlow', 'authenticationFlows', 'authenticatorConfig', 'components']) {
    t.strictSame(
      [original[field] !== undefined, imported[field]],
      [true, original[field]],
      `Keycloak imports ${field}`,
    )
  }
})

await widening('a mapper writes an attribute that users can edit into the roles', {
  change: () => addMapper(realm, 'web', attributeMapper('department', 'realm_access.roles')),
  async attempt() {
    t.ok(await editOwnAttribute(realm, 'bob', 'department', ['finance']))
    const token = await tokenOf('bob')
    await editOwnAttribute(realm, 'bob', 'department', [])
    return outcome(app, '/refunds', token)
  },
  refused: NO_ROLE,
  line: '+ any user gains GET /refunds, since users can edit the attribute "department"',
  errors: ['claim_editable'],
})

await widening("an identity provider's mapper grants a role", {
  async change() {
    await realm.admin(
      'POST',
      '/identity-provider/instances/partner/mappers',
      partnerMapper('oidc-hardcoded-role-idp-mapper', { role: 'finance' }),
    )
    const flags = ['--user', 'pat', '--realm', realm.issuer, '--app', module]
    t.match((await realmgateJson(['who', '/refunds', ...flags], { env })).obtainable, [
      { names: ['partner'] },
    ])
    return async () => realm.admin('DELETE', `/users/${await realm.userId('pat')}`)
  },
  attempt: async () => outcome(app, '/refunds', await tokenOfPat(realm.issuer, 'web')),
  refused: NO_ROLE,
  line: '+ anyone from the identity provider partner gains GET /refunds, since its mapper "everyone" grants the role finance',
})

await widening('someone gets manage-users', {
  change: () => grantRight(realm, 'bob', 'manage-users'),
  async attempt() {
    const path = `/users/${await realm.userId('bob')}/role-mappings/realm`
    const finance = [await realm.admin('GET', '/roles/finance')]
    await administerAs(realm, 'bob', 'POST', path, finance)
    const token = await tokenOf('bob')
    await realm.admin('DELETE', path, finance)
    return outcome(app, '/refunds', token)
  },
  refused: NO_ROLE,
  line: '+ bob can obtain any access by manage-users',
})

await widening('someone gets impersonation', {
  change: () => grantRight(realm, 'bob', 'impersonation'),
  async attempt() {
    const response = await administerAs(
      realm,
      'bob',
      'POST',
      `/users/${await realm.userId('ann')}/impersonation`,
      {},
    )
    const jar = cookieJar()
    jar.keep(response.headers.getSetCookie())
    const forms = [{ username: 'bob', password: 'bob' }]
    return outcome(
      app,
      '/refunds',
      await browse(realm.issuer, 'web', {}, forms, new Map([[realm.issuer, jar]])),
    )
  },
  refused: NO_ROLE,
  line: '+ bob can obtain any access by impersonation',
})

const PASSWORD = { username: 'careful', password: 'careful' }
const askForGold = (forms, jars) =>
  browse(realm.issuer, 'web', { acr_values: 'gold' }, forms, jars).then(
    (token) => outcome(app, '/payouts', token),
    (error) => (error.message === ASKS_CODE ? STEP_UP : error.message),
  )
const byPassword = { attempt: () => askForGold([PASSWORD]), refused: STEP_UP }
const withoutAsking = async () =>
  outcome(app, '/payouts', await browse(realm.issuer, 'web', {}, [PASSWORD]))
const WEAKENED = '+ the step-up of GET /payouts is weakened, since'

await widening('a client maps gold to level 1', {
  ...byPassword,
  async change() {
    const path = `/clients/${await realm.clientId('web')}`
    const setMap = (map) => realm.admin('PUT', path, { attributes: { 'acr.loa.map': map } })
    await setMap('{"gold":1}')
    return () => setMap('')
  },
  line: `${WEAKENED} the client web maps gold to level 1`,
})

await widening('a client hard-codes acr', {
  attempt: withoutAsking,
  refused: STEP_UP,
  async change() {
    // Keycloak has no order for two mappers of one claim.
    const scope = (await realm.admin('GET', '/client-scopes')).find(({ name }) => name === 'acr')
    const path = `/clients/${await realm.clientId('web')}/default-client-scopes/${scope.id}`
    await realm.admin('DELETE', path)
    const remove = await addMapper(realm, 'web', hardcodedClaim('acr', 'gold'))
    return () => realm.admin('PUT', path).then(remove)
  },
  line: `${WEAKENED} the mapper "fixed acr" sets acr to gold`,
})

await widening('a flow loses its second factor', {
  ...byPassword,
  change: () => removeSecondFactor(realm),
  line: `${WEAKENED} level 2 of the flow "step-up" needs no second factor`,
})

await widening('a level outlasts maxAgeSeconds', {
  async change() {
    const { authenticationConfig: id } = (await realm.admin('GET', EXECUTIONS)).findLast(
      (each) => each.authenticationConfig,
    )
    const old = await realm.admin('GET', `/authentication/config/${id}`)
    await realm.admin('PUT', `/authentication/config/${id}`, {
      ...old,
      config: { ...old.config, 'loa-max-age': '36000' },
    })
    return () => realm.admin('PUT', `/authentication/config/${id}`, old)
  },
  async attempt() {
    const jars = new Map()
    t.equal(await askForGold([PASSWORD, { otp: oneTimeCode() }], jars), 'ok')
    // Keycloak counts a level's age in whole seconds.
    await delay(1100)
    await browse(realm.issuer, 'web', { prompt: 'login' }, [PASSWORD], jars)
    return askForGold([], jars)
  },
  refused: STEP_UP,
  line: `${WEAKENED} level 2 of the flow "step-up" is now remembered for 36000 s`,
  errors: ['acr_outlasts_max_age'],
})

await t.test("no flow reaches a route's acr", async (t) => {
  await realm.admin('PUT', '', { browserFlow: 'browser' })
  const forms = [PASSWORD, PASSWORD, { otp: oneTimeCode() }]
  t.equal(await askForGold(forms), STEP_UP)
  t.strictSame(await codesOf(), ['acr_unreachable'])
})

await t.test('a route asks for less', async (t) => {
  const options = { introspection: { clientId: 'demo-api', clientSecret: 'demo-api-secret' } }
  const file = saveText((await realmgate(['export', '--realm', realm.issuer], { env })).stdout)
  t.notMatch(readFileSync(file, 'utf8'), '"bob"')
  const token = await tokenOf('bob', { scope: 'organization:acme' })
  await realm.admin('POST', `/users/${decodeJwt(token).sub}/logout`)
  for (const [old, current, refused] of [
    [
      { organization: { alias: 'acme', role: 'finance' } },
      { organization: { alias: 'acme' } },
      NO_ROLE,
    ],
    [{ introspect: true }, 'authenticated', '401 token_inactive'],
  ]) {
    const outcomes = []
    for (const access of [old, current]) {
      outcomes.push(await outcome(await appWith(t, { '/': access }, options), '/', token))
    }
    t.strictSame(outcomes, [refused, 'ok'])
    const [oldApp, newApp] = [old, current].map((access) =>
      saveApp(options, JSON.stringify({ '/': access })),
    )
    t.match(await diff(file, '--old-app', oldApp, '--app', newApp), [
      1,
      /^\+ whoever meets the new requirements gains GET \//,
    ])
  }
})

await t.test('admin permissions', async (t) => {
  const before = saveText(await exportOf())
  await realm.admin('PUT', '', { adminPermissionsEnabled: true })
  t.strictSame(await diff(before, '--strict'), [0], 'the switch alone grants nothing')
  const server = `/clients/${await realm.clientId('admin-permissions')}/authz/resource-server`
  await realm.admin('POST', `${server}/policy/user`, {
    name: 'bob',
    users: [await realm.userId('bob')],
  })
  await realm.admin('POST', `${server}/permission/scope`, {
    name: 'all',
    resourceType: 'Users',
    scopes: ['manage'],
    policies: ['bob'],
  })
  t.match(await diff(before), [
    1,
    '+ bob can obtain any access by admin permissions',
    /^! .* the admin permissions/,
  ])
  const exported = await exportOf()
  t.strictSame(await diff(saveText(exported), '--strict'), [0])
  t.notMatch(exported, '"admin-permissions"')
  const copy = await createRealm(t, realmJson(saveText(exported)))
  await admin('PUT', `/${copy.name}`, { adminPermissionsEnabled: true })
  t.match(await copy.admin('GET', ''), {
    adminPermissionsClient: { clientId: 'admin-permissions' },
  })
})

await t.test(
  'a role is renamed to the one that a route needs, and the file has no users',
  async (t) => {
    const rename = (from, name) => realm.admin('PUT', `/roles/${from}`, { name })
    await realm.admin('POST', '/roles', { name: 'intern' })
    await realm.admin('POST', `/users/${await realm.userId('bob')}/role-mappings/realm`, [
      await realm.admin('GET', '/roles/intern'),
    ])
    const before = saveText((await realmgate(['export', '--realm', realm.issuer], { env })).stdout)
    t.equal(await outcome(app, '/refunds', await tokenOf('bob')), NO_ROLE)
    await rename('finance', 'former')
    await rename('intern', 'finance')
    t.equal(await outcome(app, '/refunds', await tokenOf('bob')), 'ok')
    t.match(await diff(before), [1, 'the role intern is gone'])
    await realm.admin('DELETE', '/roles/finance')
    await rename('former', 'finance')
  },
)

await t.test('an initial access token, a required action and a default value', async (t) => {
  const before = saveText(await exportOf())
  await realm.admin('POST', '/clients-initial-access', { count: 1, expiration: 600 })
  const action = '/authentication/required-actions/VERIFY_EMAIL'
  await realm.admin('PUT', action, { ...(await realm.admin('GET', action)), enabled: false })
  t.match(await diff(before), {
    length: 3,
    0: 1,
    1: /the initial access token of 20/,
    2: /VERIFY_EMAIL, which is off/,
  })

  const profile = await realm.admin('GET', '/users/profile')
  profile.attributes.push({
    name: 'tier',
    defaultValue: 'finance',
    permissions: { view: ['admin'], edit: ['admin'] },
  })
  await realm.admin('PUT', '/users/profile', profile)
  await addMapper(realm, 'web', attributeMapper('tier', 'realm_access.roles'))
  t.equal(await outcome(app, '/refunds', await tokenOf('bob')), NO_ROLE)
  for (const source of [realm.issuer, saveText(await exportOf())]) {
    const { callers } = await realmgateJson(
      ['who', '/refunds', '--user', 'bob', '--realm', source, '--app', module],
      { env },
    )
    t.match(callers, [{ status: 'unknown' }])
  }
})
