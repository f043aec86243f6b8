// Imports a realm file into Keycloak and exports the realm again. Writes the export, without the
// realm's signing and encryption keys, next to the input as <name>.export.json.
import { spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import {
  canRunWithJava,
  KEYCLOAK_VERSION,
  createKeycloakHome,
} from '../src/testing/keycloak/distribution.js'
import { exitOnSignals } from './servers/process.js'

exitOnSignals()
if (!canRunWithJava()) {
  console.error('The export needs Java 17 or newer with Maven.')
  process.exit(1)
}

const inputFile = resolve(process.argv[2] ?? 'keycloak/demo-realm.json')
const outputFile = inputFile.replace(/\.json$/, '') + '.export.json'
const { realm: realmName } = JSON.parse(readFileSync(inputFile, 'utf8')) as { realm: string }
const { path: keycloakHome } = await createKeycloakHome(KEYCLOAK_VERSION)
const fullExportFile = join(keycloakHome, 'export.json')

for (const command of [
  ['import', '--file', inputFile],
  ['export', '--file', fullExportFile, '--realm', realmName],
]) {
  console.error(`Running kc.sh ${command[0]}; this takes about half a minute.`)
  const { status, stdout, stderr } = spawnSync(
    join(keycloakHome, 'bin', 'kc.sh'),
    [...command, '--db=dev-file'],
    { encoding: 'utf8' },
  )
  if (status !== 0) throw new Error(`kc.sh ${command[0]} failed:\n${stdout}${stderr}`)
}

const exportedRealm = JSON.parse(readFileSync(fullExportFile, 'utf8')) as {
  components: Record<string, unknown>
}
// The keys can be left out, because Keycloak generates new keys when it imports a realm with none.
delete exportedRealm.components['org.keycloak.keys.KeyProvider']
writeFileSync(outputFile, `${JSON.stringify(exportedRealm, null, 2)}\n`)
console.error(`Wrote ${outputFile}`)
