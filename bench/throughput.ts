import { startServer, type Server } from './load.js'
import type { Issuer } from './tokens.js'

/** Times are each contender's share of the core. */
const USUAL = {
  /** Fresh processes differ by a few percent in what the compiler made of them. */
  generations: Number(process.env.BENCH_GENERATIONS ?? 3),
  /** The optimising compiler shares the one core, and takes several seconds to finish. */
  warmUpMs: 5000,
  roundCount: 4,
  roundMs: 750,
}

export interface Entry {
  server: string
  /** Default: the server's name. */
  label?: string
  /** Sent in turn. A function makes each one anew. */
  requests: Buffer[] | (() => Buffer)
  status?: number
  prepare?: (server: Server) => Promise<unknown>
}

/** Requests for each second of the server's CPU time, in each round, by label. */
export type Rounds = Map<string, number[]>

export const quantile = (values: number[], share: number): number =>
  values.toSorted((one, other) => one - other)[Math.round((values.length - 1) * share)] ?? NaN

export function withQuartiles(values: number[]): string {
  const [low, median, high] = [0.25, 0.5, 0.75].map((share) => quantile(values, share).toFixed(2))
  return `${median} (${low}–${high})`
}

/**
 * Runs all entries at the same time on one core, and divides by the CPU time that each got. A shared machine changes its
 * speed from one second to the next, so entries that took turns would differ by more than their code does.
 */
export async function race(
  issuer: Issuer,
  entries: Entry[],
  plan: Partial<typeof USUAL> = {},
): Promise<Rounds> {
  const { generations, warmUpMs, roundCount, roundMs } = { ...USUAL, ...plan }
  const rounds: Rounds = new Map(entries.map(({ server, label = server }) => [label, []]))
  for (let generation = 0; generation < generations; generation++) {
    const runners = []
    for (const entry of entries) runners.push(await startRunner(issuer, entry))
    await Promise.all(runners.map(({ run }) => run(warmUpMs * entries.length)))
    for (let round = 0; round < roundCount; round++)
      await Promise.all(
        runners.map(async ({ label, run }) =>
          rounds.get(label)?.push(await run(roundMs * entries.length)),
        ),
      )
    for (const { server } of runners) await server.stop()
  }
  return rounds
}

async function startRunner(
  issuer: Issuer,
  entry: Entry,
): Promise<{ label: string; server: Server; run: (ms: number) => Promise<number> }> {
  const { server: name, label = name, requests, status = 200, prepare } = entry
  const server = await startServer(name, issuer)
  await prepare?.(server)
  let at = 0
  const next = typeof requests === 'function' ? requests : () => requests[at++ % requests.length]
  async function run(ms: number): Promise<number> {
    const before = await server.ask('cpu')
    const began = performance.now()
    const count = await server.send(status, () =>
      performance.now() - began < ms ? next() : undefined,
    )
    return (count / ((await server.ask('cpu')).cpuMs - before.cpuMs)) * 1000
  }
  return { label, server, run }
}

/** The median of the ratios within each round, with its quartiles. */
function ratio(rounds: Rounds, label: string, base: string): string {
  return label === base
    ? '1'
    : withQuartiles(
        (rounds.get(label) ?? []).map((rate, round) => rate / (rounds.get(base)?.[round] ?? NaN)),
      )
}

export function report(title: string, rounds: Rounds, bases: string[]): void {
  console.log(
    `\n### ${title}\n\n| | requests/s | ${bases.map((base) => `of ${base}`).join(' | ')} |\n|${' --- |'.repeat(bases.length + 2)}`,
  )
  for (const [label, rates] of rounds) {
    const rate = Math.round(quantile(rates, 0.5) / 100) * 100
    console.log(
      `| ${label} | ${rate.toLocaleString('en')} | ${bases.map((base) => ratio(rounds, label, base)).join(' | ')} |`,
    )
  }
}
