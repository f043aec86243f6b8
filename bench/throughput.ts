// Measures the throughput of several servers side by side, and prints the comparison. Each server,
// with the load that it receives, is called a contender.
import { formatCount, formatMedianWithQuartiles, median } from './helpers.js'
import type { Issuer } from './issuer.js'
import { startServer, type Server } from './load-generator.js'
import { printRow, printTableHeader } from './table.js'

/**
 * Durations are per contender. The contenders share one core, so the wall-clock time is the
 * duration multiplied by the number of contenders.
 */
const DEFAULT_SCHEDULE = {
  /**
   * How many times the measurement is repeated with new processes. Two processes that run the same
   * code differ by a few percent, because V8 optimises them differently.
   */
  repetitions: Number(process.env.BENCH_REPETITIONS ?? 3),
  /** V8's optimising compiler runs on the same core, and takes several seconds to finish. */
  warmUpMs: 5000,
  roundCount: 4,
  roundMs: 750,
}

/** Each contender is one row of the printed table. */
export interface Contender {
  /** A key of CONTENDERS in server.js, or the folder of another build of the package. */
  server: string
  /** The row's label. Default: the server's name. */
  label?: string
  /** A list of requests to send in rotation, or a function that builds each request. */
  requests: Buffer[] | (() => Buffer)
  /** The HTTP status that every response must have. Default: 200. */
  expectedStatus?: number
  /** Runs after the server has started, and before the warm-up. */
  prepare?: (server: Server) => Promise<unknown>
}

/** Each contender's rate in every round, in requests per second of the server's CPU time. */
export type RatesByLabel = Map<string, number[]>

/** A contender whose server is running. */
interface Runner {
  label: string
  server: Server
  /** Sends requests for `durationMs` of wall-clock time, and returns the rate. */
  run: (durationMs: number) => Promise<number>
}

/** Returns a contender for each server name, all with the same load. */
export const contendersFor = (servers: string[], requests: Contender['requests']): Contender[] =>
  servers.map((server) => ({ server, requests }))

/**
 * Runs all contenders concurrently on one core, and divides each request count by the CPU time that
 * the server used. The speed of a shared machine changes from second to second. If the contenders
 * ran one after another, that noise would be larger than the differences in their code.
 */
export async function measureThroughput(
  issuer: Issuer,
  contenders: Contender[],
  schedule: Partial<typeof DEFAULT_SCHEDULE> = {},
): Promise<RatesByLabel> {
  const { repetitions, warmUpMs, roundCount, roundMs } = { ...DEFAULT_SCHEDULE, ...schedule }
  const rates: RatesByLabel = new Map(contenders.map(({ server, label = server }) => [label, []]))
  for (let repetition = 0; repetition < repetitions; repetition++) {
    const runners = []
    for (const contender of contenders) runners.push(await startRunner(issuer, contender))
    await Promise.all(runners.map(({ run }) => run(warmUpMs * contenders.length)))
    for (let round = 0; round < roundCount; round++) {
      await Promise.all(
        runners.map(async ({ label, run }) =>
          rates.get(label)?.push(await run(roundMs * contenders.length)),
        ),
      )
    }
    for (const { server } of runners) await server.stop()
  }
  return rates
}

async function startRunner(issuer: Issuer, contender: Contender): Promise<Runner> {
  const { server: name, label = name, requests, expectedStatus = 200, prepare } = contender
  const server = await startServer(name, issuer)
  await prepare?.(server)
  let index = 0
  const nextRequest =
    typeof requests === 'function' ? requests : () => requests[index++ % requests.length]
  async function run(durationMs: number): Promise<number> {
    const before = await server.readUsage('cpu')
    const startedAtMs = performance.now()
    const responseCount = await server.send(expectedStatus, () =>
      performance.now() - startedAtMs < durationMs ? nextRequest() : undefined,
    )
    const after = await server.readUsage('cpu')
    return (responseCount / (after.cpuMs - before.cpuMs)) * 1000
  }
  return { label, server, run }
}

/** Divides a contender's rate in each round by the baseline's rate in the same round. */
export const ratiosToBaseline = (rates: RatesByLabel, label: string, baseline: string): number[] =>
  (rates.get(label) ?? []).map((rate, round) => rate / (rates.get(baseline)?.[round] ?? NaN))

/** Prints each contender's median rate, and its ratio to each contender named in `baselines`. */
export function printThroughput(title: string, rates: RatesByLabel, baselines: string[]): void {
  printTableHeader(title, ['', 'requests/s', ...baselines.map((baseline) => `of ${baseline}`)])
  for (const [label, samples] of rates) {
    const roundedRate = Math.round(median(samples) / 100) * 100
    const ratios = baselines.map((baseline) =>
      label === baseline
        ? '1'
        : formatMedianWithQuartiles(ratiosToBaseline(rates, label, baseline)),
    )
    printRow([label, formatCount(roundedRate), ...ratios])
  }
}
