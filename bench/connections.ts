// Holds 10,000 event streams open under `watch` and `closeStreams`, on a real Keycloak. Measures
// their memory, their cost while nothing changes, and how soon a change closes them.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { get, type IncomingMessage } from 'node:http'
import { resolve } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import pLimit from 'p-limit'
import { formatCount, quantile } from './helpers.js'
import { createKeycloakRealm, type KeycloakRealm } from './keycloak-realm.js'
import { printRow, printTableHeader } from './table.js'

const USER_COUNT = 1000
const TOKENS_PER_USER = 5
const CONNECTIONS_PER_TOKEN = 2
const QUIET_SECONDS = 20
const EDIT_SECONDS = 24
const OUTAGE_SECONDS = 30
const MAX_CLOSE_SECONDS = 120

/** What connections-server.js reports. The calls and the CPU time are totals since its start. */
interface Sample {
  heapBytes: number
  introspections: number
  cpuMs: number
  /** The longest delay of the event loop since the outage began. */
  stallMs: number
}

type TakeSample = (message?: 'outage') => Promise<Sample>

/**
 * How the server follows access: not at all, by the option, also by each handler's signal, or also
 * by `follow`, which doubles the connections without needing more sockets.
 */
type Mode = 'off' | 'closeStreams' | 'signal' | 'follow'

interface Stream {
  readonly userIndex: number
  readonly response: IncomingMessage
  closedAtMs?: number
}

async function openStreams(
  realm: KeycloakRealm,
  mode: Mode,
  buildFolder: string,
): Promise<{ streams: Stream[]; sample: TakeSample; stop: () => void }> {
  const script = fileURLToPath(new URL('connections-server.js', import.meta.url))
  const server = fork(script, [mode, JSON.stringify(realm.pluginOptions), buildFolder], {
    execArgv: ['--expose-gc'],
  })
  const [url] = (await once(server, 'message')) as [string]
  const tokens = Array.from({ length: CONNECTIONS_PER_TOKEN }, () => realm.tokens).flat()
  const streams = await pLimit(16).map(tokens, async (token, index) => {
    const request = get(url, { agent: false, headers: { authorization: `Bearer ${token}` } })
    const [response] = (await once(request, 'response')) as [IncomingMessage]
    if (response.statusCode !== 200) throw new Error(`A stream got ${response.statusCode}`)
    const stream: Stream = { userIndex: index % USER_COUNT, response }
    response
      .resume()
      .on('error', () => undefined)
      .on('close', () => (stream.closedAtMs = performance.now()))
    return stream
  })
  return {
    streams,
    async sample(message) {
      server.send(message ?? 'sample')
      return ((await once(server, 'message')) as [Sample])[0]
    },
    stop: () => void server.kill('SIGKILL'),
  }
}

export async function benchConnections(releaseFolder: string): Promise<void> {
  for (const [label, buildFolder] of Object.entries({
    Realmgate: resolve(),
    released: releaseFolder,
  })) {
    console.log(`\n${label}`)
    const realm = await createKeycloakRealm(USER_COUNT, TOKENS_PER_USER)
    await measureQuietAndChanges(realm, buildFolder)
    await realm.close()
  }
}

async function measureQuietAndChanges(realm: KeycloakRealm, buildFolder: string): Promise<void> {
  printTableHeader('Open connections', [
    '',
    'heap bytes for each',
    'more than off',
    `introspections in ${QUIET_SECONDS} quiet s`,
    'CPU ms in that time',
  ])
  let baselineBytes = NaN
  for (const mode of ['off', 'closeStreams', 'signal'] as const) {
    const { streams, sample, stop } = await openStreams(realm, mode, buildFolder)
    await sleep(1000)
    const before = await sample()
    await sleep(QUIET_SECONDS * 1000)
    const after = await sample()
    const bytes = after.heapBytes / streams.length
    if (mode === 'off') baselineBytes = bytes
    printRow([
      mode,
      ...[
        bytes,
        bytes - baselineBytes,
        after.introspections - before.introspections,
        after.cpuMs - before.cpuMs,
      ].map((value) => formatCount(Math.round(value))),
    ])
    if (mode === 'signal') await measureChanges(realm, streams, sample)
    stop()
  }
}

/** A tool edits the realm each second, and then Keycloak's introspection goes down. */
export async function benchConnectionsInTrouble(releaseFolder: string): Promise<void> {
  const realm = await createKeycloakRealm(USER_COUNT, TOKENS_PER_USER)
  const edit = (): Promise<void> => realm.callAdminApi('PUT', '/roles/ADMIN', { name: 'ADMIN' })
  printTableHeader('20,000 open connections in trouble', [
    '',
    `heap growth in ${EDIT_SECONDS} s of edits, MB`,
    'streams closed by them',
    'longest stall in the outage, ms',
    'streams closed by it',
  ])
  for (const [label, buildFolder] of Object.entries({
    Realmgate: resolve(),
    released: releaseFolder,
  })) {
    const { streams, sample, stop } = await openStreams(realm, 'follow', buildFolder)
    const closedCount = (): number =>
      streams.filter(({ closedAtMs }) => closedAtMs !== undefined).length
    const before = await sample()
    for (let second = 0; second < EDIT_SECONDS; second++) await Promise.all([edit(), sleep(1000)])
    const edited = await sample('outage')
    const closedByEdits = closedCount()
    await Promise.all([edit(), sleep(OUTAGE_SECONDS * 1000)])
    const { stallMs } = await sample()
    const figures = [
      (edited.heapBytes - before.heapBytes) / 1e6,
      closedByEdits,
      stallMs,
      closedCount() - closedByEdits,
    ]
    printRow([label, ...figures.map((figure) => formatCount(Math.round(figure)))])
    stop()
  }
  await realm.close()
}

async function measureChanges(
  realm: KeycloakRealm,
  streams: Stream[],
  sample: () => Promise<Sample>,
): Promise<void> {
  const isOpen = ({ closedAtMs }: Stream): boolean => closedAtMs === undefined
  async function measure(
    label: string,
    affected: Stream[],
    change: () => Promise<void>,
  ): Promise<void> {
    const [before, openBefore] = [await sample(), streams.filter(isOpen).length]
    await change()
    const changedAtMs = performance.now()
    while (affected.some(isOpen)) {
      if (performance.now() - changedAtMs > MAX_CLOSE_SECONDS * 1000) {
        throw new Error(`Still open after "${label}"`)
      }
      await sleep(100)
    }
    const delays = affected.map(({ closedAtMs = NaN }) => (closedAtMs - changedAtMs) / 1000)
    printRow([
      label,
      formatCount(openBefore - streams.filter(isOpen).length),
      [0.5, 1].map((fraction) => quantile(delays, fraction).toFixed(1)).join(', '),
      formatCount((await sample()).introspections - before.introspections),
    ])
  }
  printTableHeader('Closing them', [
    '',
    'closed',
    'seconds after the change (median, most)',
    'introspections',
  ])
  await measure(
    'one user is disabled',
    streams.filter(({ userIndex }) => userIndex === 0),
    () => realm.callAdminApi('PUT', `/users/${realm.userIds[0]}`, { enabled: false }),
  )
  await measure("the route's role is deleted", streams.filter(isOpen), () =>
    realm.callAdminApi('DELETE', '/roles/USER'),
  )
}
