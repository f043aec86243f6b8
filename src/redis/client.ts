// The clients of node-redis and ioredis, behind one way to send a command.
import { isObject } from '../lib/json.js'
import { messageOf } from '../lib/show.js'
import { TimeoutError, withTimeout, type TimeoutSettings } from '../lib/timeout.js'

interface NodeRedis {
  readonly isReady: boolean
  sendCommand: (command: string[]) => Promise<unknown>
}

interface NodeRedisPool {
  readonly isOpen: boolean
  readonly totalClients: number
  sendCommand: (command: string[]) => Promise<unknown>
}

interface NodeRedisSentinel {
  readonly isOpen: boolean
  sendCommand: (isReadonly: boolean, command: string[]) => Promise<unknown>
}

interface NodeRedisCluster {
  readonly isOpen: boolean
  sendCommand: (firstKey: string, isReadonly: boolean, command: string[]) => Promise<unknown>
}

interface IoRedis {
  readonly status: string
  call: (name: string, ...args: string[]) => Promise<unknown>
}

/** A client of node-redis or of ioredis, for one server, Sentinel or Cluster. You connect it, listen to its errors and close it. */
export type RedisClient = NodeRedis | NodeRedisPool | NodeRedisSentinel | NodeRedisCluster | IoRedis

/** Every command of ours has one key, and it comes first. */
export type Command = [name: string, key: string, ...args: string[]]

/** Sends to the primary. Rejects at once while there is no connection, where both libraries would queue the command. */
export type SendCommand = (...command: Command) => Promise<unknown>

/** As far as we use it. Which methods exist depends on the kind of client and on its version. */
interface Client {
  readonly status?: string
  readonly isReady?: boolean
  readonly isOpen?: boolean
  readonly isCluster?: boolean
  readonly options?: { legacyMode?: boolean }
  call: (...command: string[]) => Promise<unknown>
  sendCommand: (...args: unknown[]) => Promise<unknown>
  execute: (work: (member: Client) => Promise<unknown>) => Promise<unknown>
  connect?: () => Promise<unknown>
  destroy?: () => void
  disconnect?: (reconnect?: boolean) => unknown
}

export interface Limits extends TimeoutSettings {
  /** After this long without an answer, a connection is taken for dead. Until then, a blocking command of the app may be the cause. */
  readonly silenceSeconds: number
}

interface Connection {
  readonly isUp: () => boolean
  readonly send: (command: Command) => Promise<unknown>
  /** Absent where the client follows the primary by itself. */
  readonly reopen?: () => void
}

/** Overrides a mapping of the app's, which could turn our strings into Buffers. */
const PLAIN_REPLIES = { typeMapping: {} }
const MIN_REOPEN_MS = 1000

function ioRedis(client: Client): Connection {
  return {
    isUp: () => client.status === 'ready',
    send: (command) => client.call(...command),
    reopen: client.isCluster === true ? undefined : () => client.disconnect?.(true),
  }
}

async function reconnect(client: Client): Promise<void> {
  if (client.destroy) client.destroy()
  else void client.disconnect?.()
  await client.connect?.().catch(() => undefined)
}

function nodeRedis(client: Client): Connection {
  return {
    isUp: () => client.isReady === true,
    send: (command) => client.sendCommand(command, PLAIN_REPLIES),
    reopen: () => void reconnect(client),
  }
}

/** A connection outlives a failover behind one address, and then leads to a replica, or to nothing. A new one finds the primary. */
function sender(
  { isUp, send, reopen }: Connection,
  { timeoutSeconds, silenceSeconds, pauses }: Limits,
): SendCommand {
  let timeouts = 0
  let timedOutAtMs = -Infinity
  let reopenedAtMs = -Infinity
  return async (...command) => {
    if (!isUp()) throw new Error('not connected')
    const sentAtMs = performance.now()
    try {
      const reply = await withTimeout(timeoutSeconds, () => send(command))
      timeouts = 0
      return reply
    } catch (error) {
      // Commands that were under way together count once.
      if (error instanceof TimeoutError && sentAtMs >= timedOutAtMs) {
        timeouts++
        timedOutAtMs = performance.now()
      }
      // A NAT may have dropped the connection while this process was frozen, so then one timeout is enough.
      const isDead =
        timeouts > 0 &&
        (timeouts * timeoutSeconds >= silenceSeconds || pauses.wasFrozenWithin(2 * timeoutSeconds))
      if (
        (isDead || /^(READONLY|MASTERDOWN)/.test(messageOf(error))) &&
        isUp() &&
        performance.now() - reopenedAtMs >= MIN_REOPEN_MS
      ) {
        timeouts = 0
        reopenedAtMs = performance.now()
        reopen?.()
      }
      throw error
    }
  }
}

/**
 * Each member of a pool has a connection of its own. One that gets only reads would never learn of a failover, so when one
 * is astray, each of the others reconnects before its next command.
 */
function poolSender(pool: Client, limits: Limits): SendCommand {
  const senders = new WeakMap<Client, SendCommand>()
  let reconnected: WeakSet<Client> | undefined
  const reopen = (member: Client): void => {
    reconnected = new WeakSet([member])
    void reconnect(member)
  }
  const sendWith = async (member: Client, command: Command): Promise<unknown> => {
    if (reconnected?.has(member) === false) {
      reconnected.add(member)
      if (member.isReady === true) await withTimeout(limits.timeoutSeconds, () => reconnect(member))
    }
    const send =
      senders.get(member) ?? sender({ ...nodeRedis(member), reopen: () => reopen(member) }, limits)
    senders.set(member, send)
    return send(...command)
  }
  return sender(
    {
      isUp: () => pool.isOpen === true,
      send: (command) => pool.execute((member) => sendWith(member, command)),
    },
    limits,
  )
}

/** Whether nobody has told the client to connect. We do not, since the app's own `connect()` would then throw. */
export function isClosed(given: RedisClient): boolean {
  const { status, isOpen } = given as Client
  return status === 'wait' || status === 'end' || isOpen === false
}

/** Throws for anything that is not a client which we can use. */
export function senderFor(given: unknown, caller: string): (limits: Limits) => SendCommand {
  const has = (name: string, type = 'function'): boolean =>
    isObject(given) && typeof given[name] === type
  const client = given as Client
  const using = (connection: Connection) => (limits: Limits) => sender(connection, limits)
  const isUp = (): boolean => client.isOpen === true && client.isReady !== false

  if (has('call') && has('status', 'string')) return using(ioRedis(client))
  if (has('sendCommand') && client.options?.legacyMode !== true) {
    if (has('getSlotMaster'))
      return using({
        isUp,
        send: (command) => client.sendCommand(command[1], false, command, PLAIN_REPLIES),
      })
    if (has('getMasterNode') || has('release'))
      return using({ isUp, send: (command) => client.sendCommand(false, command, PLAIN_REPLIES) })
    if (has('execute') && has('totalClients', 'number'))
      return (limits) => poolSender(client, limits)
    if (has('isReady', 'boolean')) return using(nodeRedis(client))
  }
  const hint = has('then')
    ? 'This is a promise: await it'
    : 'A URL, a pipeline, a transaction or a client in legacy mode will not do'
  throw new TypeError(
    `${caller}: the client must be one of node-redis or ioredis, for one server, Sentinel or Cluster. ${hint}`,
  )
}
