// The rotation procedures of docs/credentials.md, run from their own text under steady requests.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readCredentialFile } from '../../../src/tools/cli/credential-file.js'
import { service } from '../../../src/service/app.js'
import { readSettings } from '../../../src/service/settings.js'
import { bareApp, handler, outcome, times, until } from '../../support/app.js'
import { block } from '../../support/docs.js'
import '../../support/keycloak.js'
import { kcadm, startShop } from '../../support/shop.js'
import { keycloakFolder } from '../../support/tutorial.js'

const shop = await startShop(t)
const here = await shop.here()
const step = (part) => block('docs/credentials.md', part, here)
const inFolder = (name) => join(keycloakFolder, name)
await kcadm(`
  bin/kcadm.sh update events/config -r ${shop.name} -s eventsEnabled=true -s adminEventsEnabled=true
  ID=$(bin/kcadm.sh get clients -r ${shop.name} -q clientId=orders --fields id --format csv --noquotes)
  bin/kcadm.sh update clients/$ID -r ${shop.name} -s serviceAccountsEnabled=true
  bin/kcadm.sh add-roles -r ${shop.name} --uusername service-account-orders --cclientid realm-management --rolename view-events`)

/** Runs the steps while two replicas of the service each introspect, four requests at a time. */
async function rotateUnderLoad(t, variables, steps) {
  const env = { KEYCLOAK_ISSUER: shop.issuer, KEYCLOAK_AUDIENCE: 'orders', KEYCLOAK_WATCH: 'true' }
  const replicas = await times(2, async () => {
    const app = bareApp(t)
    await app.register(service, serviceOptions({ ...env, ...variables }))
    return app.get('/live', { config: { access: { introspect: true } } }, handler).ready()
  })
  const tokens = await times(4, async () => (await shop.signIn('ann')).access_token)
  const outcomes = []
  let isDone = false
  const load = times(8, async (at) => {
    while (!isDone) {
      outcomes.push(await outcome(replicas[at % 2], '/live', tokens[at >> 1], { concurrent: true }))
      await new Promise((resolve) => setTimeout(resolve, 40))
    }
  })
  try {
    for (const commands of ['true', ...steps]) {
      await kcadm(commands)
      const count = outcomes.length
      await until(() => outcomes.length > count + 100)
    }
  } finally {
    isDone = true
  }
  await load
  t.same(new Set(outcomes), new Set(['ok']), `${outcomes.length} requests`)
  for (const { logs } of replicas) {
    t.same(
      logs.filter(({ level }) => level >= 40),
      [],
    )
  }
}

/** Whether a new replica with these variables is accepted by Keycloak. */
function serviceOptions(variables) {
  const settings = readSettings(variables)
  return { settings, fileCredential: readCredentialFile(settings) }
}

async function isAccepted(t, variables) {
  const app = bareApp(t)
  const env = { KEYCLOAK_ISSUER: shop.issuer, KEYCLOAK_AUDIENCE: 'orders', ...variables }
  await app.register(service, serviceOptions(env))
  return app.realmgate.serviceToken({ admin: true }).then(Boolean, () => false)
}

t.test('a secret', async (t) => {
  const file = inFolder('client-secret')
  writeFileSync(file, 'orders-secret')
  await rotateUnderLoad(
    t,
    { KEYCLOAK_CLIENT_SECRET_FILE: file },
    ['openssl rand', '--merge', 'client-secret.new'].map(step),
  )
  t.match(readFileSync(file, 'utf8'), /^[0-9a-f]{64}\n$/)
  t.same(
    [
      await isAccepted(t, { KEYCLOAK_CLIENT_SECRET: 'orders-secret' }),
      await isAccepted(t, { KEYCLOAK_CLIENT_SECRET_FILE: file }),
    ],
    [false, true],
  )
})

t.test('a key', async (t) => {
  const steps = [
    'generateKeyPairSync',
    'use.jwks.string',
    'mv new-key.json',
    "[require('./client-public.json')]",
  ].map(step)
  const [make, add, replace] = steps
  await kcadm(make + add.replace("require('./client-public.json'), ", '') + replace)
  const [file, oldFile] = [inFolder('client-key.json'), inFolder('old-key.json')]
  writeFileSync(oldFile, readFileSync(file))
  await rotateUnderLoad(t, { KEYCLOAK_CLIENT_KEY_FILE: file }, steps)
  t.same(
    [
      await isAccepted(t, { KEYCLOAK_CLIENT_KEY_FILE: oldFile }),
      await isAccepted(t, { KEYCLOAK_CLIENT_KEY_FILE: file }),
    ],
    [false, true],
  )
})
