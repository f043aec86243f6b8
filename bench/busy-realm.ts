// Sends steady traffic over real connections while the realm keeps changing or Keycloak is
// overloaded. Measures how many introspection calls the requests cause, and their latency.
//
// The plugin runs with the `watch` option. That option polls Keycloak's events, and re-checks
// (introspects again) each token that an event may affect.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import Fastify from 'fastify'
import realmgate from '../src/index.js'
import { formatCount, generate, quantile } from './helpers.js'
import { createKeycloakRealm, type KeycloakRealm } from './keycloak-realm.js'
import { printRow, printTableHeader } from './table.js'

const TOKEN_COUNT = 1500
const REQUESTS_PER_SECOND = 100
const DURATION_SECONDS = 15
const CLIENT_TIMEOUT_MS = 5000
const JOB_INTERVAL_MS = 3000
const TOKENS_PER_USER = 1
/** The admin API collections in which the background job creates an object, in rotation. */
const JOB_PATHS = ['/groups', '/roles', '/clients', '/client-scopes', '/organizations']

interface Scenario {
  readonly label: string
  /**
   * Whether every token is verified once before the measurement. Otherwise a realm-wide change
   * comes first, so that each token needs a re-check at its first use.
   */
  readonly isWarm?: true
  /** A background job that changes the realm. It runs every `JOB_INTERVAL_MS`. */
  readonly job?: (realm: KeycloakRealm, round: number) => Promise<void>
  /** Intercepts each introspection call. `forward` sends the call on to Keycloak. */
  readonly interceptIntrospection?: (forward: () => Promise<Response>) => Promise<Response>
  /** The share of all calls, polls too, that get a 502 once the app has started. */
  readonly deadShare?: number
}

interface RequestResult {
  /** The HTTP status. Undefined if the request timed out or failed without a response. */
  status: number | undefined
  seconds: number
}

const SCENARIOS: Scenario[] = [
  {
    label: 'a job creates something every 3 s',
    isWarm: true,
    job({ callAdminApi }, round) {
      const path = JOB_PATHS[round % JOB_PATHS.length] ?? ''
      const name = randomUUID()
      const body =
        path === '/clients'
          ? { clientId: name }
          : { name, ...(path === '/client-scopes' && { protocol: 'openid-connect' }) }
      return callAdminApi('POST', path, body)
    },
  },
  { label: 'a realm-wide change' },
  { label: 'the same, and one of three nodes is dead', deadShare: 1 / 3 },
  {
    label: 'the same, and responses take 2 s',
    interceptIntrospection: (forward) => sleep(2000).then(forward),
  },
  {
    label: 'the same, and Keycloak responds with 503',
    interceptIntrospection: async () => new Response('', { status: 503 }),
  },
]

/** Formats the median and the 99th percentile. */
function formatLatencies(seconds: number[]): string {
  if (seconds.length === 0) return ''
  return [0.5, 0.99].map((fraction) => quantile(seconds, fraction).toFixed(2)).join(', ')
}

/** Runs a scenario against one build of the plugin, and returns the cells of its table row. */
async function runScenario(
  realm: KeycloakRealm,
  plugin: typeof realmgate,
  { isWarm, job, interceptIntrospection, deadShare = 0 }: Scenario,
): Promise<string[]> {
  let introspectionCount = 0
  let isFinished = false
  let hasStarted = false
  if (!isWarm) await realm.callAdminApi('PUT', '', { displayName: randomUUID() })
  const app = Fastify({ forceCloseConnections: true })
  await app.register(plugin, {
    ...realm.pluginOptions,
    async fetch(url, init) {
      const forward = async (): Promise<Response> =>
        hasStarted && Math.random() < deadShare
          ? new Response('', { status: 502 })
          : fetch(url, init)
      if (!url.endsWith('/introspect')) return forward()
      // Answer the remaining queued calls here, without Keycloak, so that they do not disturb the
      // next measurement.
      if (isFinished) return Response.json({ active: false })
      introspectionCount++
      return interceptIntrospection ? interceptIntrospection(forward) : forward()
    },
  })
  const appUrl = await app.get('/', () => '').listen({ host: '127.0.0.1', port: 0 })
  // Give the plugin time for its first polls of the events.
  await sleep(2500)
  if (isWarm) {
    for (const token of realm.tokens) await app.realmgate.verify(token)
  }
  introspectionCount = 0
  hasStarted = true

  async function sendScheduledRequest(index: number): Promise<RequestResult> {
    await sleep((index * 1000) / REQUESTS_PER_SECOND)
    const startedAtMs = performance.now()
    const response = await fetch(appUrl, {
      headers: { authorization: `Bearer ${realm.tokens[index % TOKEN_COUNT]}` },
      signal: AbortSignal.timeout(CLIENT_TIMEOUT_MS),
    }).catch(() => undefined)
    await response?.arrayBuffer()
    return { status: response?.status, seconds: (performance.now() - startedAtMs) / 1000 }
  }
  const jobs = generate((DURATION_SECONDS * 1000) / JOB_INTERVAL_MS, (round) =>
    sleep(round * JOB_INTERVAL_MS).then(() => job?.(realm, round)),
  )
  const results = await Promise.all(
    generate(REQUESTS_PER_SECOND * DURATION_SECONDS, sendScheduledRequest),
  )
  await Promise.all(jobs)
  const introspectionsDuringLoad = introspectionCount
  // Keep counting, to see whether the plugin still calls Keycloak after the last request has ended.
  await sleep(3000)
  isFinished = true
  await app.close()

  const latenciesFor = (status: number): number[] =>
    results.filter((result) => result.status === status).map(({ seconds }) => seconds)
  const admittedLatencies = latenciesFor(200)
  const unavailableLatencies = latenciesFor(503)
  const timedOutCount = results.filter(({ status }) => status === undefined).length
  return [
    (introspectionsDuringLoad / results.length).toFixed(2),
    formatCount(admittedLatencies.length),
    formatLatencies(admittedLatencies),
    formatCount(unavailableLatencies.length),
    formatLatencies(unavailableLatencies),
    formatCount(timedOutCount),
    formatCount(introspectionCount - introspectionsDuringLoad),
  ]
}

/** Compares the current code with the last release. */
export async function benchBusyRealm(releasedPlugin: typeof realmgate): Promise<void> {
  const realm = await createKeycloakRealm(TOKEN_COUNT, TOKENS_PER_USER)
  printTableHeader(
    'A busy realm and an overloaded Keycloak: waits in seconds (median, 99th percentile)',
    [
      '',
      '',
      'calls per request',
      '200s',
      'their wait',
      '503s',
      'their wait',
      'gave up',
      'calls afterwards',
    ],
  )
  for (const scenario of SCENARIOS) {
    printRow([scenario.label, 'Realmgate', ...(await runScenario(realm, realmgate, scenario))])
    printRow(['', 'released', ...(await runScenario(realm, releasedPlugin, scenario))])
  }
  await realm.close()
}
