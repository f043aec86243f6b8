// Has Keycloak import a realm file and export it again, and writes the result beside it without the realm's keys.
import { spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { canRunWithJava, KEYCLOAK_VERSION, keycloakHome } from './servers/keycloak-distribution.js'
import { exitOnSignals } from './servers/process.js'

exitOnSignals()
if (!canRunWithJava()) {
  console.error('The export needs Java 17 or newer with Maven.')
  process.exit(1)
}

const source = resolve(process.argv[2] ?? 'keycloak/demo-realm.json')
const target = source.replace(/\.json$/, '') + '.export.json'
const { realm: name } = JSON.parse(readFileSync(source, 'utf8')) as { realm: string }
const home = await keycloakHome(KEYCLOAK_VERSION, console.error)
const whole = join(home, 'export.json')

for (const command of [
  ['import', '--file', source],
  ['export', '--file', whole, '--realm', name],
]) {
  console.error(`Running kc.sh ${command[0]}; this takes about half a minute.`)
  const { status, stdout, stderr } = spawnSync(
    join(home, 'bin', 'kc.sh'),
    [...command, '--db=dev-file'],
    { encoding: 'utf8' },
  )
  if (status !== 0) throw new Error(`kc.sh ${command[0]} failed:\n${stdout}${stderr}`)
}

const realm = JSON.parse(readFileSync(whole, 'utf8')) as { components: Record<string, unknown> }
// Keycloak makes new keys for a realm that is imported without any.
delete realm.components['org.keycloak.keys.KeyProvider']
writeFileSync(target, `${JSON.stringify(realm, null, 2)}\n`)
console.error(`Wrote ${target}`)
