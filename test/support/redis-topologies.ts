// Redis with replicas, Sentinels or as a cluster, from redis-server on the PATH. Importing this skips the test file without it.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import { createClient } from '@redis/client'
import {
  findProgram,
  findFreePort,
  createTempFolder,
  startProcess,
  waitUntilUp,
} from '../../scripts/servers/process.js'
import { times, until } from './app.js'
import { cannotRun } from './needs.js'

if (!findProgram('redis-server')) {
  await cannotRun('Redis with Sentinel or as a cluster needs redis-server on the PATH')
}

export const HOST = '127.0.0.1'

export async function startNode(t, config = [], flags = []) {
  const [port, cwd] = [await findFreePort(), createTempFolder()]
  writeFileSync(join(cwd, 'redis.conf'), [`bind ${HOST}`, `port ${port}`, ...config].join('\n'))
  const server = startProcess(['redis-server', join(cwd, 'redis.conf'), ...flags], { cwd })
  t.teardown(server.stop)
  const ask = async (...command) => {
    const client = createClient({
      RESP: 2,
      socket: { host: HOST, port, reconnectStrategy: false },
    }).on('error', () => {})
    await client.connect()
    return client.sendCommand(command.map(String)).finally(() => client.destroy())
  }
  await waitUntilUp('Redis', server, () => ask('PING'))
  return { port, ask, kill: server.stop, url: `redis://${HOST}:${port}` }
}

const DATA = ['save ""', 'repl-diskless-sync-delay 0']
const isInSync = async (node) =>
  (await node.ask('INFO', 'replication')).includes('master_link_status:up')
export const isPrimary = async (node) => (await node.ask('ROLE').catch(() => []))[0] === 'master'

export async function startPair(t) {
  const primary = await startNode(t, DATA)
  const replica = await startNode(t, [...DATA, `replicaof ${HOST} ${primary.port}`])
  await until(() => isInSync(replica))
  return { primary, replica }
}

export async function startSentinels(t) {
  const pair = await startPair(t)
  const config = [
    `sentinel monitor main ${HOST} ${pair.primary.port} 2`,
    'sentinel down-after-milliseconds main 1500',
    'sentinel failover-timeout main 4000',
  ]
  const sentinels = []
  for (let count = 0; count < 3; count++) sentinels.push(await startNode(t, config, ['--sentinel']))
  for (const sentinel of sentinels) {
    await until(
      async () =>
        (await sentinel.ask('SENTINEL', 'SENTINELS', 'main')).length === 2 &&
        (await sentinel.ask('SENTINEL', 'REPLICAS', 'main')).length === 1,
    )
  }
  return { ...pair, sentinels, addresses: sentinels.map(({ port }) => ({ host: HOST, port })) }
}

/** Three primaries, of which the one that holds `key` has a replica. */
export async function startCluster(t, key) {
  const nodes = []
  for (let count = 0; count < 4; count++) {
    const busPort = await findFreePort()
    nodes.push({
      busPort,
      ...(await startNode(t, [
        ...DATA,
        'cluster-enabled yes',
        `cluster-port ${busPort}`,
        'cluster-node-timeout 2000',
      ])),
    })
  }
  const primaries = nodes.slice(0, 3)
  for (const [at, node] of primaries.entries()) {
    await node.ask('CLUSTER', 'ADDSLOTSRANGE', at * 5462, Math.min(at * 5462 + 5461, 16383))
  }
  for (const node of nodes.slice(1)) {
    await nodes[0].ask('CLUSTER', 'MEET', HOST, node.port, node.busPort)
  }
  const primary = primaries[Math.floor((await nodes[0].ask('CLUSTER', 'KEYSLOT', key)) / 5462)]
  const id = await primary.ask('CLUSTER', 'MYID')
  await until(() => nodes[3].ask('CLUSTER', 'REPLICATE', id).catch(() => false))
  const isWhole = async (node) =>
    (await node.ask('CLUSTER', 'INFO')).includes('cluster_state:ok') &&
    (await node.ask('CLUSTER', 'NODES')).includes(`slave ${id}`)
  await until(
    async () =>
      (await isInSync(nodes[3])) && (await times(4, (at) => isWhole(nodes[at]))).every(Boolean),
  )
  return {
    primary,
    replica: nodes[3],
    others: primaries.filter((node) => node !== primary),
    addresses: nodes.map(({ port }) => ({ host: HOST, port })),
  }
}

/** One address for whichever node is `address.port` when a connection is made. Like a DNS name, it leaves open connections alone. */
export async function startAddress(t, port) {
  const links = new Set()
  const server = createServer((socket) => {
    const link = [socket, connect(address.port, HOST)]
    links.add(link)
    for (const end of link) {
      end.on('error', () => {}).on('close', () => link.forEach((each) => each.destroy()))
    }
    link[0].pipe(link[1]).pipe(link[0])
  })
  await once(server.listen(0, HOST), 'listening')
  const address = {
    port,
    url: `redis://${HOST}:${server.address().port}`,
    /** The open connections stay open, and carry nothing. */
    silence: () => links.forEach((link) => link.forEach((end) => end.unpipe())),
    cut: () => links.forEach(([socket]) => socket.destroy()),
  }
  t.teardown(() => (server.close(), address.cut()))
  return address
}
