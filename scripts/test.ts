// Starts one Keycloak for the whole run, runs tap, and ends with the counts. Arguments go to tap.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { installExample } from './install-example.js'
import { canRunKeycloak, NO_KEYCLOAK, startKeycloak, type Keycloak } from './servers/keycloak.js'
import { exitOnSignals } from './servers/process.js'

const args = process.argv.slice(2)
const files = args.filter((arg) => !arg.startsWith('-'))
const includes = (word: string): boolean => files.length === 0 || files.some((file) => file.includes(word) || /^(\.\/)?test\/?$/.test(file))

if (includes('greetings') || includes('keycloak')) installExample()

let keycloak: Keycloak | undefined
let problem = NO_KEYCLOAK
exitOnSignals(() => keycloak?.stop())
if (includes('keycloak') && !process.env.TEST_KEYCLOAK_URL && canRunKeycloak()) {
  keycloak = await startKeycloak({ realmFiles: ['keycloak/demo-realm.json'] }).catch((error: Error) => {
    console.error(error.message)
    problem = `Keycloak did not start: ${error.message.split('\n')[0]}`
    return undefined
  })
}

const tapCommand = join(dirname(createRequire(import.meta.url).resolve('tap/package.json')), 'dist/esm/run.mjs')
const tap = spawn(process.execPath, [tapCommand, '--reporter=tap', ...args], {
  stdio: ['ignore', 'pipe', 'inherit'],
  env: { ...process.env, ...(keycloak && { TEST_KEYCLOAK_URL: keycloak.url }), TEST_KEYCLOAK_PROBLEM: problem },
})
process.on('exit', () => tap.kill())
const exited = once(tap, 'exit')

// A line for each file, and the details of only those that fail.
const skipped: string[] = []
let details: string[] = []
let totals = ''
for await (const line of createInterface({ input: tap.stdout })) {
  const [, verdict, file, reason] = /^(ok|not ok) \d+ - (\S+)(?: # SKIP (.*))?/.exec(line) ?? []
  if (line.startsWith('# { total:')) totals = line
  else if (verdict === undefined && !/^\s*ok \d/.test(line)) details.push(line)
  if (verdict === undefined) continue
  if (reason !== undefined) skipped.push(`Skipped ${file}: ${reason}`)
  else console.log(verdict === 'ok' ? `ok      ${file}` : `${details.join('\n')}\nFAILED  ${file}`)
  details = []
}
const [exitCode] = (await exited) as [number | null]
await keycloak?.stop()

const count = (name: string): number => Number(new RegExp(`${name}: (\\d+)`).exec(totals)?.[1] ?? 0)
// A run that broke before any assertion failed is still a failure.
const failed = count('fail') || Number(exitCode !== 0 || totals === '')
console.log(
  ['', ...skipped, `${count('pass')} passed, ${failed} failed${skipped.length > 0 ? `, ${skipped.length} skipped` : ''}`].join('\n'),
)
process.exit(failed > 0 ? 1 : 0)
