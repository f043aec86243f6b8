// Compares the CPU time from the start of a process to its first authenticated response. Each
// sample is one run of cold-start-app.js.
import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { bundleRelease, LAST_RELEASE } from '../scripts/released.js'
import { formatMedianWithQuartiles, median } from './helpers.js'
import type { Issuer } from './issuer.js'
import { onServerCore } from './load-generator.js'
import { printRow, printTableHeader } from './table.js'

const ROUND_COUNT = 25
const NO_AUTH = 'no auth'
const PEER_LIBRARY = '@fastify/jwt with get-jwks'
/** The set-ups to compare. Each name is a key of CONTENDERS in cold-start-app.js. */
const CONTENDER_NAMES = [NO_AUTH, PEER_LIBRARY, 'Realmgate', 'the released Realmgate']

export async function benchColdStart(issuer: Issuer): Promise<void> {
  const script = fileURLToPath(new URL('cold-start-app.js', import.meta.url))
  const env = {
    ...process.env,
    BENCH_BUNDLED_RELEASE_FOLDER: bundleRelease(LAST_RELEASE),
    // Node reads the certificates in NODE_EXTRA_CA_CERTS at start-up, and NODE_OPTIONS can preload
    // modules. Either would add time to every sample.
    NODE_OPTIONS: '',
    NODE_EXTRA_CA_CERTS: undefined,
  }
  const cpuMsByName = new Map<string, number[]>(CONTENDER_NAMES.map((name) => [name, []]))
  for (let round = 0; round < ROUND_COUNT; round++) {
    for (const [name, samples] of cpuMsByName) {
      const [command = '', ...args] = onServerCore([
        process.execPath,
        script,
        name,
        issuer.url,
        issuer.issueToken(),
      ])
      const { stdout } = await promisify(execFile)(command, args, { env })
      samples.push(Number(stdout))
    }
  }

  /** Returns, for each round, how much more CPU time a contender used than the app without auth. */
  const overheadMsOf = (name: string): number[] =>
    (cpuMsByName.get(name) ?? []).map(
      (ms, round) => ms - (cpuMsByName.get(NO_AUTH)?.[round] ?? NaN),
    )

  /** Formats a contender's overhead as a multiple of the overhead of `PEER_LIBRARY`. */
  function formatRatioToPeer(name: string): string {
    if (name === NO_AUTH) return ''
    if (name === PEER_LIBRARY) return '1'
    const peerOverheadMs = overheadMsOf(PEER_LIBRARY)
    return formatMedianWithQuartiles(
      overheadMsOf(name).map((ms, round) => ms / (peerOverheadMs[round] ?? NaN)),
    )
  }

  printTableHeader('A cold start', ['', 'CPU ms', 'added', `of what ${PEER_LIBRARY} adds`])
  for (const [name, samples] of cpuMsByName) {
    printRow([
      name,
      Math.round(median(samples)),
      Math.round(median(overheadMsOf(name))),
      formatRatioToPeer(name),
    ])
  }
}
