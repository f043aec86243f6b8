// Importing this skips the test file where there is no OpenLDAP server.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import {
  createTempFolder,
  findFreePort,
  findProgram,
  startProcess,
  waitUntilUp,
} from '../../scripts/servers/process.js'
import { cannotRun } from './needs.js'

const SCHEMAS = '/etc/ldap/schema'
const BASE = 'dc=shop,dc=test'
const ADMIN = { dn: `cn=admin,${BASE}`, password: 'the-bind-password' }

process.env.PATH += ':/usr/sbin'
if (!findProgram('slapd') || !existsSync(SCHEMAS)) await cannotRun("Debian's slapd is missing")

const dnOf = (name) => `uid=${name},ou=people,${BASE}`
const entry = (dn, ...lines) => [`dn: ${dn}`, ...lines, ''].join('\n')

/** Each person's password is their name. `roles` and `groups` give the members by name. */
export async function startDirectory(t, { people, roles = {}, groups = {} }) {
  const folder = createTempFolder()
  const config = join(folder, 'slapd.conf')
  mkdirSync(join(folder, 'data'))
  writeFileSync(
    config,
    [
      ...['core', 'cosine', 'inetorgperson'].map((name) => `include ${SCHEMAS}/${name}.schema`),
      'moduleload back_mdb',
      'database mdb',
      `directory ${folder}/data`,
      `suffix ${BASE}`,
      `rootdn ${ADMIN.dn}`,
      `rootpw ${ADMIN.password}`,
    ].join('\n'),
  )
  const entries = [
    entry(BASE, 'objectClass: domain'),
    ...['people', 'roles', 'groups'].map((unit) =>
      entry(`ou=${unit},${BASE}`, 'objectClass: organizationalUnit'),
    ),
    ...people.map((name) =>
      entry(
        dnOf(name),
        'objectClass: inetOrgPerson',
        ...['cn', 'sn', 'userPassword'].map((attribute) => `${attribute}: ${name}`),
        `mail: ${name}@example.com`,
      ),
    ),
    ...Object.entries({ roles, groups }).flatMap(([unit, lists]) =>
      Object.entries(lists).map(([name, members]) =>
        entry(
          `cn=${name},ou=${unit},${BASE}`,
          'objectClass: groupOfNames',
          ...members.map((member) => `member: ${dnOf(member)}`),
        ),
      ),
    ),
  ]
  execFileSync('slapadd', ['-f', config], { input: entries.join('\n'), stdio: 'pipe' })

  const port = await findFreePort()
  const url = `ldap://127.0.0.1:${port}`
  const slapd = startProcess(['slapd', '-f', config, '-h', url, '-d', '0'])
  t.teardown(slapd.stop)
  await waitUntilUp('slapd', slapd, async () => {
    const socket = connect(port, '127.0.0.1')
    await once(socket, 'connect')
    return Boolean(socket.destroy())
  })
  return { url, stop: slapd.stop, bindPassword: ADMIN.password }
}

const withLists = (config) =>
  Object.fromEntries(Object.entries(config).map(([name, value]) => [name, [value]]))

export const ldapMapper = (name, providerId, config) => ({
  name,
  providerId,
  config: withLists(config),
})

const MEMBERSHIP = {
  'membership.ldap.attribute': 'member',
  'membership.attribute.type': 'DN',
  'membership.user.ldap.attribute': 'uid',
  mode: 'READ_ONLY',
}
export const rolesFromDirectory = ldapMapper('roles', 'role-ldap-mapper', {
  ...MEMBERSHIP,
  'roles.dn': `ou=roles,${BASE}`,
  'role.name.ldap.attribute': 'cn',
  'role.object.classes': 'groupOfNames',
  'use.realm.roles.mapping': 'true',
})
export const groupsFromDirectory = ldapMapper('groups', 'group-ldap-mapper', {
  ...MEMBERSHIP,
  'groups.dn': `ou=groups,${BASE}`,
  'group.name.ldap.attribute': 'cn',
  'group.object.classes': 'groupOfNames',
  'groups.path': '/',
})

/** A realm file's `components`, with the directory under the name `staff`. */
export const directoryComponents = ({ url }, mappers = [], more = {}) => ({
  'org.keycloak.storage.UserStorageProvider': [
    {
      name: 'staff',
      providerId: 'ldap',
      config: withLists({
        vendor: 'other',
        connectionUrl: url,
        bindDn: ADMIN.dn,
        bindCredential: ADMIN.password,
        usersDn: `ou=people,${BASE}`,
        usernameLDAPAttribute: 'uid',
        rdnLDAPAttribute: 'uid',
        uuidLDAPAttribute: 'entryUUID',
        userObjectClasses: 'inetOrgPerson',
        editMode: 'READ_ONLY',
        ...more,
      }),
      subComponents: {
        'org.keycloak.storage.ldap.mappers.LDAPStorageMapper': [
          ...Object.entries({
            username: 'uid',
            firstName: 'cn',
            lastName: 'sn',
            email: 'mail',
          }).map(([name, attribute]) =>
            ldapMapper(name, 'user-attribute-ldap-mapper', {
              'user.model.attribute': name,
              'ldap.attribute': attribute,
              'read.only': 'true',
            }),
          ),
          ...mappers,
        ],
      },
    },
  ],
})
