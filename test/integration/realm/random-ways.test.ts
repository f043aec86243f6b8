// Random realms with a real provider, a real directory and a step-up, and random changes to those.
// TEST_REALMS=<count> tries more realms, and TEST_FIRST_REALM=<seed> others.
import { randomUUID } from 'node:crypto'
import fc from 'fast-check'
import t from 'tap'
import { stepUpSettings } from '../../../src/tools/init/step-up-flow.js'
import { guardedApp, handler, outcome } from '../../support/app.js'
import { realmgate, saveApp, saveText } from '../../support/cli.js'
import { createRealm } from '../../support/keycloak.js'
import { directoryComponents, ldapMapper, startDirectory } from '../../support/ldap.js'
import { randomRealm } from '../../support/random-realm.js'
import { createReader } from '../../support/reader.js'
import {
  audienceMapper,
  mapper,
  attributeMapper,
  hardcodedClaim,
  partnerMapper,
  profileWith,
} from '../../support/realms.js'
import {
  addMapper,
  administerAs,
  browse,
  createPartner,
  editOwnAttribute,
  grantRight,
  REDIRECT_URI,
  removeSecondFactor,
  tokenOfPat,
} from '../../support/ways-in.js'

const [COUNT, FIRST] = [
  Number(process.env.TEST_REALMS ?? 1),
  Number(process.env.TEST_FIRST_REALM ?? 3),
]
const ROLES = ['USER', 'ADMIN', 'SUPER_ADMIN']
const CLIENTS = ['app-0', 'app-1', 'web']
const ROUTES = {
  ...Object.fromEntries(ROLES.map((role) => [`/${role}`, { role }])),
  '/sales': { anyGroup: ['/sales', 'sales'] },
  '/gold': { acr: ['gold'] },
}
const module = saveApp({}, JSON.stringify(ROUTES))
const partner = await createPartner(t)
const directory = await startDirectory(t, { people: ['dee'] })

/** A change has a name, `apply`, and `attempt`, which gets a token in the way that the change may open. */
function changesOf(realm, one) {
  const tokenOf = (username, client_id) =>
    realm.token(username, { client_id, client_secret: `${client_id}-secret` })
  const [role, user, right] = [
    () => one(ROLES),
    one(['ann', 'bob', 'cy']),
    one(['manage-users', 'realm-admin']),
  ]
  const [claim, wanted] = one([
    ['realm_access.roles', role()],
    ['groups', '/sales'],
  ])
  const askForGold = (client) =>
    browse(realm.issuer, client, { acr_values: 'gold' }, [{ username: user, password: user }])
  const changeClient = async (client, settings) =>
    realm.admin('PUT', `/clients/${await realm.clientId(client)}`, settings)
  return [
    {
      name: 'an attribute that users may be able to edit',
      apply: () =>
        addMapper(realm, one(['web', one(CLIENTS)]), attributeMapper('department', claim)),
      async attempt(client) {
        await editOwnAttribute(realm, user, 'department', [wanted])
        const token = await tokenOf(user, client)
        await editOwnAttribute(realm, user, 'department', [])
        return token
      },
    },
    {
      name: "a provider's mapper",
      apply: () =>
        realm.admin(
          'POST',
          '/identity-provider/instances/partner/mappers',
          one([
            partnerMapper('oidc-hardcoded-role-idp-mapper', { role: one([...ROLES, 'staff']) }),
            partnerMapper('oidc-hardcoded-group-idp-mapper', { group: one(['/sales', '/crew']) }),
            partnerMapper('oidc-role-idp-mapper', {
              role: role(),
              claim: 'preferred_username',
              'claim.value': 'pat',
            }),
          ]),
        ),
      attempt: (client) => tokenOfPat(realm.issuer, client),
    },
    {
      name: "a directory's mapper",
      async apply() {
        const [{ id }] = await realm.admin(
          'GET',
          '/components?type=org.keycloak.storage.UserStorageProvider',
        )
        await realm.admin('POST', '/components', {
          ...one([
            ldapMapper('all', 'hardcoded-ldap-role-mapper', { role: role() }),
            ldapMapper('all', 'hardcoded-ldap-group-mapper', { group: '/sales' }),
          ]),
          providerType: 'org.keycloak.storage.ldap.mappers.LDAPStorageMapper',
          parentId: id,
        })
        await realm.admin('POST', '/clear-user-cache')
      },
      attempt: (client) => tokenOf('dee', client),
    },
    {
      name: "an administrator's right",
      needsUsers: true,
      apply: () => grantRight(realm, user, right),
      async attempt(client) {
        const path = `/users/${await realm.userId(user)}/role-mappings/realm`
        const assigned = (await realm.admin('GET', path)).map(({ name }) => name)
        const roles = (await realm.admin('GET', '/roles')).filter(
          ({ name }) => ROLES.includes(name) && !assigned.includes(name),
        )
        await administerAs(realm, user, 'POST', path, roles)
        return tokenOf(user, client).finally(() => realm.admin('DELETE', path, roles))
      },
    },
    {
      name: "a client's acr",
      apply: one([
        () => changeClient(one(CLIENTS), { attributes: { 'acr.loa.map': '{"gold":1}' } }),
        () => addMapper(realm, one(CLIENTS), hardcodedClaim('acr', 'gold')),
      ]),
      attempt: (client) => tokenOf(user, client),
    },
    { name: 'the second factor', apply: () => removeSecondFactor(realm), attempt: askForGold },
    {
      name: 'a theme',
      isHarmless: true,
      apply: () => realm.admin('PUT', '', { loginTheme: 'keycloak', displayName: 'Shop' }),
    },
    {
      name: 'a mapper for a phone number',
      isHarmless: true,
      apply: () => addMapper(realm, one(CLIENTS), attributeMapper('mobile', 'phone_number')),
    },
    {
      name: "a client's description",
      isHarmless: true,
      apply: () => changeClient(one(CLIENTS), { description: 'New' }),
    },
  ]
}

const widenedBy = new Set()
for (let seed = FIRST; seed < FIRST + COUNT; seed++) {
  await t.test(`realm ${seed}`, async (t) => {
    const numbers = fc.sample(fc.noBias(fc.nat(1e6)), { seed, numRuns: 200 })
    const one = (items) => items[numbers.pop() % items.length]
    const json = randomRealm(seed)
    // An id is unique on the server, where another test may be using the same seed.
    for (const user of json.users) user.id = randomUUID()
    const { attributes, flows } = stepUpSettings(['gold'])
    for (const client of json.clients) client.redirectUris = [REDIRECT_URI]
    // One client is certain to give tokens that the API accepts.
    json.clients.push({
      clientId: 'web',
      secret: 'web-secret',
      directAccessGrantsEnabled: true,
      redirectUris: [REDIRECT_URI],
      protocolMappers: [audienceMapper, mapper('oidc-sub-mapper', {})],
    })
    for (const user of json.users) user.clientRoles.account = ['manage-account']
    const realm = await createRealm(t, {
      ...json,
      ...flows,
      attributes: { ...json.attributes, ...attributes },
      identityProviders: [partner],
      components: {
        ...profileWith('department', one([['user', 'admin'], ['user'], ['admin']]), {
          unmanagedAttributePolicy: one(['ENABLED', 'ADMIN_EDIT']),
        }),
        ...directoryComponents(directory),
      },
    })
    const env = { ...realm.env, ...(await createReader(t, realm)) }
    const app = await guardedApp(t, { ...realm.options, timeoutSeconds: 30 }, (app) => {
      for (const [path, access] of Object.entries(ROUTES)) {
        app.get(path, { config: { access } }, handler)
      }
    })
    async function admitted(attempt) {
      const found = []
      for (const client of attempt ? CLIENTS : []) {
        // Keycloak may issue no token.
        const token = await attempt(client).catch(() => undefined)
        for (const path of Object.keys(ROUTES)) {
          if ((await outcome(app, path, token)) === 'ok') found.push(`${path} through ${client}`)
        }
      }
      return found
    }

    for (const { name, apply, attempt, isHarmless, needsUsers } of changesOf(realm, one)) {
      const before = await admitted(attempt)
      const exported = await realmgate(
        [
          'export',
          '--realm',
          realm.issuer,
          ...one([[], ['--users']]),
          ...(needsUsers ? ['--users'] : []),
        ],
        { env },
      )
      await apply()
      const { code, stdout, stderr } = await realmgate(
        ['diff', saveText(exported.stdout), realm.issuer, '--app', module, '--strict'],
        { env },
      )
      const gained = (await admitted(attempt)).filter((each) => !before.includes(each))
      if (gained.length > 0) widenedBy.add(name)
      if (isHarmless) t.equal(code, 0, `${name} is no change`, { stdout, stderr })
      else if (gained.length > 0) {
        t.match({ code, stdout }, { code: 1, stdout: /^[+!] /m }, `${name} opens ${gained}`, {
          stderr,
        })
      }
    }
  })
}
// In the default realm, every kind of change opens a route.
t.ok(
  widenedBy.size >= (FIRST === 3 ? 6 : 1),
  `real statuses widened by: ${[...widenedBy].join(', ')}`,
)
