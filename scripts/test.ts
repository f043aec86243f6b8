// Starts one Keycloak for the whole run, runs tap, and ends with the counts. Arguments go to tap.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { installExample } from './install-example.js'
import { canRunKeycloak, NO_KEYCLOAK, startKeycloak, type Keycloak } from './servers/keycloak.js'
import { exitOnSignals, scratchFolder } from './servers/process.js'

const args = process.argv.slice(2)
const files = args.filter((arg) => !arg.startsWith('-'))
const needsKeycloak = files.length === 0 || files.some((file) => file.includes('keycloak') || /^test\/?$/.test(file))

installExample()

let keycloak: Keycloak | undefined
let problem = NO_KEYCLOAK
exitOnSignals(() => keycloak?.stop())
if (needsKeycloak && !process.env.TEST_KEYCLOAK_URL && canRunKeycloak()) {
  keycloak = await startKeycloak({ realmFiles: ['keycloak/demo-realm.json'] }).catch((error: Error) => {
    console.error(error.message)
    problem = `Keycloak did not start: ${error.message.split('\n')[0]}`
    return undefined
  })
}

const report = join(scratchFolder(), 'report.tap')
const tapCommand = join(dirname(createRequire(import.meta.url).resolve('tap/package.json')), 'dist/esm/run.mjs')
const tap = spawn(process.execPath, [tapCommand, '--reporter=terse', `--output-file=${report}`, ...args], {
  stdio: ['ignore', 'inherit', 'inherit'],
  env: { ...process.env, ...(keycloak && { TEST_KEYCLOAK_URL: keycloak.url }), TEST_KEYCLOAK_PROBLEM: problem },
})
process.on('exit', () => tap.kill())
const [exitCode] = (await once(tap, 'exit')) as [number | null]
await keycloak?.stop()

const lines = existsSync(report) ? readFileSync(report, 'utf8') : ''
for (const [, file, reason] of lines.matchAll(/^ok \d+ - (\S+) # SKIP (.*)/gm)) console.log(`Skipped ${file}: ${reason}`)
const totals = [...lines.matchAll(/^# \{ total: .*/gm)].at(-1)?.[0] ?? ''
const count = (name: string): number => Number(new RegExp(`${name}: (\\d+)`).exec(totals)?.[1] ?? 0)
// A run that broke before any assertion failed is still a failure.
const failed = count('fail') || Number(exitCode !== 0 || count('pass') === 0)
console.log(`${count('pass')} passed, ${failed} failed${count('skip') > 0 ? `, ${count('skip')} skipped` : ''}`)
process.exit(failed > 0 ? 1 : 0)
