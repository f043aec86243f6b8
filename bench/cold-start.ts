import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { onServerCore } from './load.js'
import { quantile, withQuartiles } from './throughput.js'
import type { Issuer } from './tokens.js'

const ROUNDS = 25
const [BARE, PEER] = ['no auth', '@fastify/jwt with get-jwks']
const NAMES = [BARE, PEER, 'Realmgate', 'the released Realmgate']

export async function coldStart(issuer: Issuer): Promise<void> {
  const script = fileURLToPath(new URL('cold-start.js', import.meta.url))
  const cpuMs = new Map<string, number[]>(NAMES.map((name) => [name, []]))
  for (let round = 0; round < ROUNDS; round++) {
    for (const [name, found] of cpuMs) {
      const [command = '', ...args] = onServerCore([
        process.execPath,
        script,
        name,
        issuer.url,
        issuer.token(),
      ])
      // Extra certificates are read at the start, which would add the same to each.
      const env = { ...process.env, NODE_OPTIONS: '', NODE_EXTRA_CA_CERTS: undefined }
      found.push(Number((await promisify(execFile)(command, args, { env })).stdout))
    }
  }
  const added = (name: string): number[] =>
    (cpuMs.get(name) ?? []).map((ms, round) => ms - (cpuMs.get(BARE)?.[round] ?? NaN))
  console.log(
    `\n### A cold start\n\n| | CPU ms | added | of what ${PEER} adds |\n| --- | --- | --- | --- |`,
  )
  for (const [name, found] of cpuMs) {
    const ratio =
      name === BARE
        ? ''
        : withQuartiles(added(name).map((ms, round) => ms / (added(PEER)[round] ?? NaN)))
    console.log(
      `| ${name} | ${Math.round(quantile(found, 0.5))} | ${Math.round(quantile(added(name), 0.5))} | ${name === PEER ? 1 : ratio} |`,
    )
  }
}
