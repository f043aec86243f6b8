// The service's credential files. test/release/docs/rotation.test.ts changes them under load.
import { generateKeyPairSync } from 'node:crypto'
import { rmSync, writeFileSync } from 'node:fs'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { readCredentialFile } from '../../../src/tools/cli/credential-file.js'
import { service } from '../../../src/service/app.js'
import { readSettings } from '../../../src/service/settings.js'
import { bareApp } from '../../support/app.js'
import { realmgate, saveText } from '../../support/cli.js'
import { startRealm } from '../../support/issuer.js'
import { keycloakModel } from '../../support/keycloak-model.js'

const BASE = { KEYCLOAK_ISSUER: 'http://keycloak.test/realms/test', KEYCLOAK_AUDIENCE: 'api' }

async function start(t, variables) {
  const realm = keycloakModel().realm()
  const app = bareApp(t)
  const settings = readSettings({ ...BASE, ...variables })
  await app.register(service, {
    settings,
    fileCredential: readCredentialFile(settings),
    pluginOptions: { fetch: realm.options.fetch },
  })
  let count = 0
  // Each call asks for another scope, so that no cached token is used.
  realm.adminScope = 'optional'
  const canAuthenticate = () =>
    app.realmgate.serviceToken({ scopes: [`s${count++}`] }).then(Boolean, () => false)
  return { app, realm, canAuthenticate }
}

t.test('a secret file is read however it was saved', async (t) => {
  for (const text of [
    'secret',
    'secret\n',
    'secret\r\n',
    '\ufeffsecret \r\n\r\n',
    'old\r\n\r\nsecret\r\n',
    Buffer.from('\ufeffsecret\r\n', 'utf16le'),
  ]) {
    const { canAuthenticate } = await start(t, { KEYCLOAK_CLIENT_SECRET_FILE: saveText(text) })
    t.ok(await canAuthenticate(), JSON.stringify(String(text)))
  }
})

t.test('a changed file is followed, and one that vanishes changes nothing', async (t) => {
  const file = saveText('secret')
  const { realm, canAuthenticate } = await start(t, { KEYCLOAK_CLIENT_SECRET_FILE: file })
  t.ok(await canAuthenticate())
  writeFileSync(file, 'next\nlast\n')
  realm.clientSecret = 'next'
  t.ok(await canAuthenticate())
  rmSync(file)
  realm.clientSecret = 'last'
  t.ok(await canAuthenticate())
})

t.test('a secret beside a secret file stops the start', async (t) => {
  await t.rejects(
    start(t, { KEYCLOAK_CLIENT_SECRET: 'secret', KEYCLOAK_CLIENT_SECRET_FILE: saveText('other') }),
    /KEYCLOAK_CLIENT_SECRET and KEYCLOAK_CLIENT_SECRET_FILE are set/,
  )
})

t.test(
  'a mistake stops the service and the tools with one line that names the variable',
  async (t) => {
    const publicPem = generateKeyPairSync('ed25519').publicKey.export({
      type: 'spki',
      format: 'pem',
    })
    for (const [variables, message] of [
      [
        { KEYCLOAK_CLIENT_SECRET_FILE: '/no/such/file' },
        /SECRET_FILE: \/no\/such\/file does not exist/,
      ],
      [{ KEYCLOAK_CLIENT_SECRET_FILE: saveText(' \r\n') }, /SECRET_FILE: .* is empty/],
      [{ KEYCLOAK_CLIENT_SECRET_FILE: 'hunter2' }, /SECRET_FILE: it must be the path/],
      [{ KEYCLOAK_CLIENT_KEY_FILE: createTempFolder() }, /KEY_FILE: .* cannot be read/],
      [{ KEYCLOAK_CLIENT_KEY_FILE: saveText(publicPem) }, /KEY_FILE: .* must be a private key/],
      [
        { KEYCLOAK_CLIENT_KEY_FILE: saveText('{"d": hunter2') },
        /KEY_FILE: .* must be a private key/,
      ],
      [{ KEYCLOAK_CLIENT_ASSERTION_FILE: saveText('hunter2') }, /ASSERTION_FILE: .* one JWT/],
      [
        { KEYCLOAK_CLIENT_SECRET: 'hunter2', KEYCLOAK_CLIENT_KEY_FILE: 'k' },
        /CLIENT_SECRET and KEYCLOAK_CLIENT_KEY_FILE are set/,
      ],
      [
        { KEYCLOAK_CLIENT_KEY_FILE: 'k', KEYCLOAK_CLIENT_ASSERTION_FILE: 'a' },
        /KEY_FILE and KEYCLOAK_CLIENT_ASSERTION_FILE are set/,
      ],
    ]) {
      for (const command of ['serve', 'routes']) {
        const { code, stderr } = await realmgate([command], {
          env: { ...BASE, PORT: '0', ...variables },
        })
        t.match(
          [code, stderr, stderr.split('\n').length, stderr.includes('hunter2')],
          [2, message, 2, false],
        )
      }
    }
  },
)

t.test("check sends no credential to another issuer than the credential's own", async (t) => {
  const realm = await startRealm(t)
  realm.introspect = () => ({ active: false })
  const check = (KEYCLOAK_ISSUER) =>
    realmgate(['check', '--issuer', realm.url], {
      env: { ...BASE, KEYCLOAK_ISSUER, KEYCLOAK_CLIENT_SECRET: 'secret' },
    })
  t.match(await check(`${realm.server.baseUrl}/realms/production`), {
    code: 0,
    stderr: 'no credential is checked',
  })
  t.equal(realm.server.callsTo('/introspect'), 0)
  await check(realm.url)
  t.equal(realm.server.callsTo('/introspect'), 1)
})
