// Keys in the forms in which people hold them. Each gets its own cause, and the command that it names works.
import { createPublicKey, generateKeyPairSync } from 'node:crypto'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { parsePrivateKey } from '../../../src/keycloak/client/private-key.js'
import { bearer } from '../../support/app.js'
import { realmgate, run } from '../../support/cli.js'
import { createRealm, keycloakUrl, masterToken } from '../../support/keycloak.js'

const PASSWORD = 'keystore-password'
const realm = await createRealm(t, {
  realm: 'keys',
  enabled: true,
  clients: [{ clientId: 'demo-api', clientAuthenticatorType: 'client-jwt' }],
})
const cwd = createTempFolder()
const check = (file) =>
  realmgate(['check'], { cwd, env: { ...realm.env, KEYCLOAK_CLIENT_KEY_FILE: `./${file}` } })

/** Runs the commands that a message quotes, with the password that they would ask for. */
async function follow(message) {
  for (const [, command] of message.matchAll(/"((?:openssl|keytool) .*?)"/g)) {
    const flags = command.startsWith('openssl')
      ? `-passin pass:${PASSWORD}`
      : `-srcstorepass ${PASSWORD} -deststorepass ${PASSWORD}`
    const { code, stderr } = await run(['sh', '-c', `${command} ${flags}`], { cwd })
    if (code !== 0) throw new Error(stderr)
  }
}

for (const [format, file] of [
  ['JKS', 'keystore.jks'],
  ['PKCS12', 'keystore.p12'],
]) {
  await t.test(`a ${format} keystore from the console`, async (t) => {
    const client = await realm.clientId('demo-api')
    const response = await fetch(
      `${keycloakUrl}/admin/realms/${realm.name}/clients/${client}/certificates/jwt.credential/generate-and-download`,
      {
        method: 'POST',
        headers: { ...bearer(await masterToken()), 'content-type': 'application/json' },
        body: JSON.stringify({
          format,
          keyAlias: 'demo-api',
          keyPassword: PASSWORD,
          storePassword: PASSWORD,
          keySize: 2048,
        }),
      },
    )
    const bytes = Buffer.from(await response.arrayBuffer())
    writeFileSync(join(cwd, file), bytes)
    for (const input of [bytes, bytes.toString()]) {
      t.throws(() => parsePrivateKey(input), new RegExp(`is a ${format} keystore`))
    }
    const { code, stderr } = await check(file)
    t.match([code, stderr], [2, new RegExp(`^(?!.*UTF-8).*is a ${format} keystore.*-legacy`)])
    await follow(stderr)
    await realm.admin('POST', '/clear-keys-cache')
    t.match(
      await check('key.pem'),
      { code: 0, stdout: /credential|accepts/ },
      'Keycloak accepts the converted key',
    )
  })
}

t.test('PEM with a passphrase, or with \\n for its line breaks', async (t) => {
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 })
  for (const type of ['pkcs8', 'pkcs1']) {
    writeFileSync(
      join(cwd, 'encrypted.pem'),
      privateKey.export({ type, format: 'pem', cipher: 'aes-256-cbc', passphrase: PASSWORD }),
    )
    const { stderr } = await check('encrypted.pem')
    t.match(stderr, 'is PEM with a passphrase')
    await follow(stderr)
    t.ok(createPublicKey(parsePrivateKey(readFileSync(join(cwd, 'key.pem'))).key).equals(publicKey))
  }
  const oneLine = privateKey.export({ type: 'pkcs8', format: 'pem' }).replaceAll('\n', '\\n')
  t.throws(() => parsePrivateKey(oneLine), /in place of each line break/)
})
