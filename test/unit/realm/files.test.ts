import { readFileSync, truncateSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { stringify } from 'yaml'
import { readVariables } from '../../../src/tools/cli/environment.js'
import { effectiveRoles, loadRealm } from '../../../src/realm/model/model.js'

const text = readFileSync('test/support/shop-realm.json', 'utf8')
const json = JSON.parse(text)
const essence = (realm) => ({
  name: realm.name,
  users: realm.users.map((user) => [user.username, [...effectiveRoles(realm, user)].sort()]),
  clients: realm.clients.map(({ id }) => id),
})
const clean = essence(loadRealm('test/support/shop-realm.json', {}))
const load = (t, content, env = {}, wanted = []) =>
  loadRealm(join(t.testdir({ realm: content }), 'realm'), env, wanted)
const yaml = stringify(json)
const resource = { kind: 'KeycloakRealmImport', spec: { realm: json } }
const utf16 = (content) => Buffer.from(content, 'utf16le')

t.test('a realm file reads the same however it was saved', async (t) => {
  t.strictSame(clean.users.find(([name]) => name === 'cyclist')[1], [
    'AUDITOR',
    'PING',
    'PONG',
    'UNDECLARED',
  ])
  const { users, ...withoutUsers } = json
  const forms = {
    'a byte-order mark and CRLF': `\uFEFF${text.replaceAll('\n', '\r\n')}`,
    'UTF-16LE': utf16(`\uFEFF${text}`),
    'UTF-16BE': utf16(`\uFEFF${text}`).swap16(),
    'an array with master': JSON.stringify([{ realm: 'master' }, json]),
    'flags as strings, and nulls': text.replaceAll(
      '"enabled": true',
      '"enabled": "true", "serviceAccountClientId": null',
    ),
    placeholders: text
      .replace('"shop"', '"${REALM}"')
      .replaceAll('"USER"', '"${env.UNSET:USER}"')
      .replace('"enabled": true', '"enabled": ${ON}, "displayName": "${QUOTED} ${role_key}"'),
    "keycloak-config-cli's placeholders": text
      .replace('"shop"', '"$(env:REALM)"')
      .replaceAll('"USER"', '"$(env:UNSET:-USER)"'),
    YAML: yaml,
    'YAML from Windows': utf16(`\uFEFF# A realm\r\n---\r\n${yaml.replaceAll('\n', '\r\n')}`),
    'YAML with placeholders, a merge and other spellings': `${yaml.replace('realm: shop', '<<: { realm: $(env:REALM) }').replaceAll('true', 'True')}displayName: ~\nloginTheme: \${QUOTED}`,
    "the operator's resource, among others": ['kind: Secret', stringify(resource), ''].join(
      '\n---\n',
    ),
    'that as JSON': JSON.stringify({ kind: 'List', items: [resource] }),
    'a folder': {
      'shop-realm.json': JSON.stringify(withoutUsers),
      'shop-users-2.json': JSON.stringify({ realm: 'shop', users: users.slice(0, 2) }),
      'shop-users-10.json': JSON.stringify({ realm: 'shop', users: users.slice(2) }),
      'master-realm.json': '{ "realm": "master" }',
      '._shop-realm.json': '\0',
    },
  }
  for (const [name, content] of Object.entries(forms)) {
    await t.test(name, async (t) =>
      t.strictSame(
        essence(load(t, content, { REALM: 'shop', ON: 'true', QUOTED: 'a"b\\' })),
        clean,
      ),
    )
  }
  t.strictSame(
    essence(load(t, JSON.stringify([{ realm: 'other' }, json]), {}, ['shop'])),
    clean,
    'one of several, by name',
  )
})

t.test('a number in YAML stays as it is written', async (t) => {
  const { json } = load(
    t,
    'realm: 007\nkeycloakVersion: 24.10\naccessTokenLifespan: 60\nclients: [{ clientId: 1e3, secret: 0123 }]',
  )
  t.has(json, {
    realm: '007',
    keycloakVersion: '24.10',
    accessTokenLifespan: 60,
    clients: [{ clientId: '1e3', secret: '0123' }],
  })
})

t.test('the default roles of versions before 13 count', async (t) => {
  const realm = load(
    t,
    JSON.stringify({
      realm: 'Old',
      keycloakVersion: '11.0.3',
      defaultRoles: ['USER'],
      clients: [{ clientId: 'app', defaultRoles: ['view'] }],
    }),
  )
  t.ok(
    ['default-roles-old', 'USER', 'app\0view'].every((role) =>
      effectiveRoles(realm, realm.newUserDefaults).has(role),
    ),
  )
})

t.test('a file that cannot be read gets a message that names the cause', async (t) => {
  const cases = [
    ['', /is empty/],
    [Buffer.from(text, 'latin1'), /is not UTF-8 text/],
    [gzipSync(text), /is compressed/],
    [utf16(text), /is not UTF-8 text/],
    ['{\n"realm": "a",\n}', /line 3: not valid JSON \(a comma before a closing bracket\)/],
    ['{\n// note\n"realm": "a"}', /line 2: not valid JSON \(a comment\)/],
    ['{ "realm": "a",\n"secret": hidden }', /^(?!.*hidden).*line 2: not valid JSON/],
    ['{ "realm": "${NAME}" }', /the variable NAME is not set/],
    ['{ "realm": "a", "enabled": ${ON} }', /line 1: the variable ON is not set/],
    ['{ "clientId": "a" }', /is not a realm.*export of one client/],
    ['[]', /holds no realm/],
    ['[{ "realm": "a" }, { "realm": "b" }]', /holds the realms \["a", "b"\]/],
    [
      '{ "realm": "a", "users": [{ "username": "u", "realmRoles": "USER" }] }',
      /: users\[0\].realmRoles must be a list/,
    ],
    [
      text.replace('"night shift"', '"night\u00a0shift"'),
      /the user "owl" names the group "\/staff\/night shift", which the realm lacks/,
    ],
    [
      '{ "id": "1", "realm": "a", "defaultRole": { "name": "r", "containerId": "1" }, "authenticationFlows": [], "clients": [] }',
      /exported without its groups and roles/,
    ],
    ['{ "realm": "$(env:NAME)" }', /the variable NAME is not set/],
    ['{ "realm": "a", "groups": [{ "name": "x-$(env:TEAM)" }] }', /the variable TEAM is not set/],
    ['realm: a\nclients:\n\t- clientId: b', /line 3: not valid YAML \(tab as indent\)/],
    ['realm: a\nsecret: "hidden\nrealm: b', /^(?!.*hidden).*not valid YAML/],
    ['realm: a\nrealm: b', /line 2: not valid YAML \(duplicate key\)/],
    ['realm: a\nenabled: yes', /line 2: .*Write true or false/],
    ['realm: a\nusers: *none', /an alias has no anchor/],
    ['kind: ConfigMap\ndata: {}', /is not a realm/],
    [{ 'a-users-0.json': '{ "realm": "a" }' }, /a-realm.json is not in the same folder/],
  ]
  for (const [index, [content, message]] of cases.entries()) {
    await t.test(`case ${index}`, async (t) => t.throws(() => load(t, content), { message }))
  }
  const huge = join(t.testdir({ huge: '' }), 'huge')
  truncateSync(huge, 257 * 1024 * 1024)
  t.throws(() => loadRealm(huge, {}), /too large: 257 MiB, and the limit is 256 MiB/)
})

t.test('.env reads the same however it was saved, or names the line at fault', async (t) => {
  const read = (t, content) => {
    const before = process.cwd()
    process.chdir(t.testdir({ '.env': content }))
    try {
      return readVariables().KEYCLOAK_CLIENT_SECRET
    } finally {
      process.chdir(before)
    }
  }
  const line = 'KEYCLOAK_CLIENT_SECRET=sécret'
  for (const content of [
    `\uFEFF${line}\r\n`,
    utf16(`\uFEFF${line}\r\n`),
    `# note\rexport ${line} # why\r`,
    'KEYCLOAK_CLIENT_SECRET = "sécret"',
  ]) {
    await t.test('a form', async (t) => t.equal(read(t, content), 'sécret'))
  }
  const faults = [
    [Buffer.from(`\n${line}`, 'latin1'), /is not UTF-8 text/],
    [`set ${line}`, /write KEYCLOAK_CLIENT_SECRET=value/],
    [line.toLowerCase(), /in capitals/],
    ['KEYCLOAK_CLIENT_SECRET=“a”', /curly or not closed/],
    ['KEYCLOAK_CLIENT_SECRET="a', /curly or not closed/],
    ['KEYCLOAK_CLIENT_SECRET=a#b', /# would cut/],
    ['KEYCLOAK_CLIENT_SECRET=${OTHER}', /not expanded/],
  ]
  for (const [content, message] of faults) {
    await t.test(String(message), async (t) => t.throws(() => read(t, content), message))
  }
})

t.test('a client may be named like a member of Object.prototype', async (t) => {
  for (const clientId of ['constructor', 'prototype', 'toString']) {
    const file = {
      realm: 'odd',
      clients: [{ clientId }],
      roles: { client: { [clientId]: [{ name: 'reader' }] } },
      users: [{ username: 'ann', clientRoles: { [clientId]: ['reader'] } }],
    }
    const realm = load(t, JSON.stringify(file))
    t.match([...effectiveRoles(realm, realm.users[0])].join(), new RegExp(`${clientId}.reader`))
  }
})
