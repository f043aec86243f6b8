// A busy realm and an overloaded Keycloak, over real connections: what requests cost Keycloak, and how long they wait.
import { randomUUID } from 'node:crypto'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import Fastify from 'fastify'
import realmgate from '../src/index.js'
import { createRealRealm, type RealRealm } from './real-realm.js'
import { quantile } from './throughput.js'

const [TOKENS, PER_SECOND, SECONDS, GIVE_UP_MS] = [1500, 100, 15, 5000]
const JOB_EVERY_MS = 3000
const JOB_PATHS = ['/groups', '/roles', '/clients', '/client-scopes', '/organizations']

interface Scenario {
  readonly label: string
  /** Whether each token has been re-checked since the start. Otherwise the app has just restarted. */
  readonly isWarm?: true
  /** What happens in the realm every three seconds. */
  readonly job?: (realm: RealRealm, round: number) => Promise<void>
  /** Stands between the app and Keycloak's introspection. */
  readonly introspect?: (forward: () => Promise<Response>) => Promise<Response>
}

const SCENARIOS: Scenario[] = [
  {
    label: 'a job creates something every 3 s',
    isWarm: true,
    job({ admin }, round) {
      const [path = '', name] = [JOB_PATHS[round % JOB_PATHS.length], randomUUID()]
      return admin(
        'POST',
        path,
        path === '/clients'
          ? { clientId: name }
          : { name, ...(path === '/client-scopes' && { protocol: 'openid-connect' }) },
      )
    },
  },
  { label: 'a restart' },
  { label: 'a restart, and answers take 2 s', introspect: (forward) => sleep(2000).then(forward) },
  {
    label: 'a restart, and Keycloak answers 503',
    introspect: async () => new Response('', { status: 503 }),
  },
]

async function measure(
  realm: RealRealm,
  plugin: typeof realmgate,
  { isWarm, job, introspect }: Scenario,
): Promise<string[]> {
  let [calls, isOver] = [0, false]
  const app = Fastify({ forceCloseConnections: true })
  await app.register(plugin, {
    ...realm.options,
    async fetch(url, init) {
      if (!url.endsWith('/introspect')) return fetch(url, init)
      // Empties what is still queued, so that it does not disturb the next measurement.
      if (isOver) return Response.json({ active: false })
      calls++
      return introspect ? introspect(() => fetch(url, init)) : fetch(url, init)
    },
  })
  const url = await app.get('/', () => '').listen({ host: '127.0.0.1', port: 0 })
  await sleep(2500)
  if (isWarm) for (const token of realm.tokens) await app.realmgate.verify(token)
  calls = 0

  async function request(index: number): Promise<{ status: number | undefined; seconds: number }> {
    await sleep((index * 1000) / PER_SECOND)
    const [beganAtMs, headers] = [
      performance.now(),
      { authorization: `Bearer ${realm.tokens[index % TOKENS]}` },
    ]
    const response = await fetch(url, { headers, signal: AbortSignal.timeout(GIVE_UP_MS) }).catch(
      () => undefined,
    )
    await response?.arrayBuffer()
    return { status: response?.status, seconds: (performance.now() - beganAtMs) / 1000 }
  }
  const jobs = Array.from({ length: (SECONDS * 1000) / JOB_EVERY_MS }, (_, round) =>
    sleep(round * JOB_EVERY_MS).then(() => job?.(realm, round)),
  )
  const results = await Promise.all(
    Array.from({ length: PER_SECOND * SECONDS }, (_, index) => request(index)),
  )
  await Promise.all(jobs)
  const callsDuring = calls
  await sleep(3000)
  isOver = true
  await app.close()

  const having = (wanted: number | undefined): number[] =>
    results.filter(({ status }) => status === wanted).map(({ seconds }) => seconds)
  const count = (number: number): string => number.toLocaleString('en')
  const waits = (list: number[]): string =>
    list.length === 0 ? '' : [0.5, 0.99].map((share) => quantile(list, share).toFixed(2)).join(', ')
  const [admitted, unavailable] = [having(200), having(503)]
  return [
    (callsDuring / results.length).toFixed(2),
    ...[admitted, unavailable].flatMap((list) => [count(list.length), waits(list)]),
    count(having(undefined).length),
    count(calls - callsDuring),
  ]
}

export async function busy(releasedFolder: string): Promise<void> {
  const released = (await import(pathToFileURL(join(releasedFolder, 'dist/index.js')).href)) as {
    default: typeof realmgate
  }
  const realm = await createRealRealm(TOKENS, 1)
  const row = (cells: string[]): void => console.log(`| ${cells.join(' | ')} |`)
  console.log(
    '\n### A busy realm and an overloaded Keycloak: waits in seconds (median, 99th percentile)\n',
  )
  const titles = [
    '',
    '',
    'calls per request',
    '200s',
    'their wait',
    '503s',
    'their wait',
    'gave up',
    'calls afterwards',
  ]
  row(titles)
  row(titles.map(() => '---'))
  for (const scenario of SCENARIOS) {
    row([scenario.label, 'Realmgate', ...(await measure(realm, realmgate, scenario))])
    row(['', 'released', ...(await measure(realm, released.default, scenario))])
  }
  await realm.close()
}
