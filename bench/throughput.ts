import { startServer, type Server } from './load.js'
import type { Issuer } from './tokens.js'

/** Fresh processes differ by a few percent in what the compiler made of them, so there are several generations. */
const GENERATIONS = Number(process.env.BENCH_GENERATIONS ?? 3)
const ROUND_MS = Number(process.env.BENCH_ROUND_MS ?? 200)
const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 20)
/** The optimising compiler shares the one core, and takes several seconds to finish. */
const WARM_UP_MS = 6000

export interface Entry {
  server: string
  /** Default: the server's name. */
  label?: string
  /** A function is called for each fresh process, just before its warm-up. */
  requests: Buffer[] | (() => Buffer[])
  status?: number
  prepare?: (server: Server) => Promise<unknown>
}

/** Requests a second in each round, and how busy the server's core was, by label. */
export type Rounds = Map<string, Array<{ rate: number; busy: number }>>

export const quantile = (values: number[], share: number): number =>
  values.toSorted((one, other) => one - other)[Math.round((values.length - 1) * share)] ?? NaN

export function withQuartiles(values: number[]): string {
  const [low, median, high] = [0.25, 0.5, 0.75].map((share) => quantile(values, share).toFixed(2))
  return `${median} (${low}–${high})`
}

/** Runs the entries in turn, round after round, so that a slow moment of the machine hits them all. */
export async function race(issuer: Issuer, entries: Entry[]): Promise<Rounds> {
  const rounds: Rounds = new Map(entries.map(({ server, label = server }) => [label, []]))
  for (let generation = 0; generation < GENERATIONS; generation++) {
    const runners = []
    for (const { server: name, label = name, requests: given, status = 200, prepare } of entries) {
      const server = await startServer(name, issuer)
      await prepare?.(server)
      const requests = typeof given === 'function' ? given() : given
      let at = 0
      const run = async (ms: number): Promise<{ rate: number; busy: number }> => {
        const before = await server.ask('cpu')
        const began = performance.now()
        const count = await server.send(status, () => (performance.now() - began < ms ? requests[at++ % requests.length] : undefined))
        const elapsed = performance.now() - began
        return { rate: (count / elapsed) * 1000, busy: ((await server.ask('cpu')).cpuMs - before.cpuMs) / elapsed }
      }
      await run(WARM_UP_MS)
      runners.push({ label, server, run })
    }
    for (let round = 0; round < ROUNDS; round++) {
      for (const { label, run } of round % 2 ? runners.toReversed() : runners) rounds.get(label)?.push(await run(ROUND_MS))
    }
    for (const { server } of runners) await server.stop()
  }
  return rounds
}

/** The median of the ratios within each round, with its quartiles. */
export function ratio(rounds: Rounds, label: string, base: string): string {
  const ratios = (rounds.get(label) ?? []).map(({ rate }, round) => rate / (rounds.get(base)?.[round]?.rate ?? NaN))
  return label === base ? '1' : withQuartiles(ratios)
}

export function report(title: string, rounds: Rounds, bases: string[]): void {
  console.log(
    `\n### ${title}\n\n| | requests/s | core busy | ${bases.map((base) => `of ${base}`).join(' | ')} |\n|${' --- |'.repeat(bases.length + 3)}`,
  )
  for (const [label, runs] of rounds) {
    const rate =
      Math.round(
        quantile(
          runs.map((run) => run.rate),
          0.5,
        ) / 100,
      ) * 100
    const busy = Math.round(
      quantile(
        runs.map((run) => run.busy),
        0.5,
      ) * 100,
    )
    console.log(`| ${label} | ${rate.toLocaleString('en')} | ${busy}% | ${bases.map((base) => ratio(rounds, label, base)).join(' | ')} |`)
  }
}
