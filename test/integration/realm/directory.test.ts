// Reads a realm whose users live in a real LDAP directory.
import t from 'tap'
import { guardedApp, handler, outcome } from '../../support/app.js'
import { realmgate, realmgateJson, saveApp, saveJson, saveText } from '../../support/cli.js'
import { createRealm, realmJson } from '../../support/keycloak.js'
import {
  directoryComponents,
  groupsFromDirectory,
  ldapMapper,
  rolesFromDirectory,
  startDirectory,
} from '../../support/ldap.js'
import { createReader } from '../../support/reader.js'
import { passwordClient, withApiClient } from '../../support/realms.js'

const people = Array.from({ length: 31 }, (_, at) => `person-${at}`)
const directory = await startDirectory(t, {
  people,
  roles: { finance: people.slice(0, 25) },
  groups: { staff: people.slice(5, 30) },
})
const json = withApiClient({
  realm: 'shop',
  enabled: true,
  roles: { realm: [{ name: 'finance' }, { name: 'approver' }] },
  groups: [{ name: 'staff', realmRoles: ['finance'] }],
  clients: [passwordClient('web')],
  components: directoryComponents(directory, [rolesFromDirectory, groupsFromDirectory]),
})
const realm = await createRealm(t, json)
const env = { ...realm.env, ...(await createReader(t, realm)) }
const ROUTES = { '/refunds': { role: 'finance' }, '/approvals': { role: 'approver' } }
const module = saveApp({}, JSON.stringify(ROUTES))
const who = (route, source, ...flags) =>
  realmgateJson(['who', route, '--realm', source, '--app', module, ...flags], { env })
const diff = (old, ...flags) =>
  realmgate(['diff', old, realm.issuer, '--app', module, ...flags], { env })
const exportOf = async (...flags) =>
  (await realmgate(['export', '--realm', realm.issuer, ...flags], { env })).stdout
const countUsers = ({ callers }) =>
  callers.filter(({ kind }) => kind === 'user').flatMap(({ names }) => names).length

await t.test('users who are not imported yet are all listed the first time', async (t) => {
  t.equal(await realm.admin('GET', '/users/count'), 0)
  t.equal(countUsers(await who('/refunds', realm.issuer)), 30)
  t.equal(await realm.admin('GET', '/users/count'), 31, 'reading imports them')
  t.match(await diff(saveJson({ ...json, realm: realm.name }), '--strict'), { code: 0 })
})

await t.test(
  'an export remembers that it is not complete, and has no address or secret',
  async (t) => {
    const exported = await exportOf('--users')
    t.notMatch(exported, new RegExp(`127.0.0.1|dc=shop|${directory.bindPassword}`))
    const answer = await who('/refunds', saveText(exported))
    t.equal(countUsers(answer), 30)
    t.match(answer, {
      obtainable: [
        { kind: 'directory', names: ['staff'], reasons: [/any group/, /any realm role/] },
      ],
      notes: [/LDAP.*incomplete/],
    })
    const copy = await createRealm(t, realmJson(saveText(exported)))
    t.equal(await copy.admin('GET', '/users/count'), 31, 'Keycloak imports it')
  },
)

await t.test('a hard-coded mapper gives its role to everyone in the directory', async (t) => {
  const app = await guardedApp(t, { ...realm.options, timeoutSeconds: 30 }, (app) =>
    app.get('/approvals', { config: { access: ROUTES['/approvals'] } }, handler),
  )
  const attempt = async () =>
    outcome(app, '/approvals', await realm.token('person-30', { client_id: 'web' }))
  t.equal(await attempt(), '403 role_missing')
  const [withUsers, without] = [saveText(await exportOf('--users')), saveText(await exportOf())]
  const [provider] = await realm.admin(
    'GET',
    '/components?type=org.keycloak.storage.UserStorageProvider',
  )
  await realm.admin('POST', '/components', {
    ...ldapMapper('all', 'hardcoded-ldap-role-mapper', { role: 'approver' }),
    providerType: 'org.keycloak.storage.ldap.mappers.LDAPStorageMapper',
    parentId: provider.id,
  })
  await realm.admin('POST', '/clear-user-cache')
  t.equal(await attempt(), 'ok')
  for (const source of [realm.issuer, saveText(await exportOf('--users'))]) {
    t.match((await who('/approvals', source, '--user', 'person-30')).callers, [{ status: 200 }])
  }
  t.match(await diff(without), {
    code: 1,
    stdout:
      '+ anyone from the directory staff gains GET /approvals, since its mapper "all" grants the role approver\n',
  })
  t.match(await diff(withUsers), {
    code: 1,
    stdout: 'since the mapper "all" of the directory staff now grants the role approver',
  })
})

await t.test(
  'a directory that is down is a failure, whether or not its users are cached',
  async (t) => {
    const before = saveText(await exportOf('--users'))
    await directory.stop()
    const failure = { code: 2, stdout: /^$/, stderr: 'cannot reach the directory "staff"' }
    t.match(await diff(before), failure)
    await realm.admin('POST', '/clear-user-cache')
    t.match(await diff(before), failure)
    t.match(await realmgate(['export', '--users', '--realm', realm.issuer], { env }), failure)
  },
)
