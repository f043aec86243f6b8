// Adapts the clients of node-redis and ioredis to a single function that sends a command.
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

/**
 * A node-redis or ioredis client, for a single server, Sentinel or Cluster. Your app connects the
 * client, listens for its errors and closes it.
 */
export type RedisClient = NodeRedis | NodeRedisPool | NodeRedisSentinel | NodeRedisCluster | IoRedis

/** Every command that the plugin sends has exactly one key, as its first argument. */
export type Command = [name: string, key: string, ...args: string[]]

/**
 * Sends a command to the primary. Rejects immediately while the client is disconnected, whereas
 * both libraries would queue the command.
 */
export type SendCommand = (...command: Command) => Promise<unknown>

/**
 * The client members that this file uses. Which of them exist depends on the kind of client and its
 * version.
 */
interface AnyClient {
  readonly status?: string
  readonly isReady?: boolean
  readonly isOpen?: boolean
  readonly isCluster?: boolean
  readonly options?: { legacyMode?: boolean; reconnectOnError?: unknown; socketTimeout?: number }
  call: (...command: string[]) => Promise<unknown>
  sendCommand: (...args: unknown[]) => Promise<unknown>
  execute: (work: (member: AnyClient) => Promise<unknown>) => Promise<unknown>
  connect?: () => Promise<unknown>
  destroy?: () => void
}

export interface SendLimits extends TimeoutSettings {
  /**
   * A connection counts as dead after this long without a reply. A shorter silence may be caused by
   * one of the app's own blocking commands.
   */
  readonly silenceSeconds: number
}

interface Connection {
  readonly isConnected: () => boolean
  readonly send: (command: Command) => Promise<unknown>
  /**
   * Forces a reconnect. Only a single node-redis client needs it, since no option of its own does
   * that.
   */
  readonly reopen?: () => void
}

/** Overrides the app's type mapping, which could turn string replies into Buffers. */
const PLAIN_REPLIES = { typeMapping: {} }
/** The `isReadonly` argument of node-redis. False sends the command to the primary. */
const IS_READONLY = false
const MIN_REOPEN_INTERVAL_MS = 1000

function ioRedisConnection(client: AnyClient, functionName: string): Connection {
  const { isCluster, options } = client
  if (!isCluster && options && !(options.reconnectOnError && options.socketTimeout)) {
    throw new TypeError(
      `${functionName}: after a failover, this ioredis client would stay on a dead or read-only connection. Create it with { socketTimeout: 10_000, reconnectOnError: ({ message }) => /^(READONLY|MASTERDOWN)/.test(message) }`,
    )
  }
  return {
    isConnected: () => client.status === 'ready',
    send: (command) => client.call(...command),
  }
}

async function reconnect(client: AnyClient): Promise<void> {
  client.destroy?.()
  await client.connect?.().catch(() => undefined)
}

function nodeRedisConnection(client: AnyClient): Connection {
  return {
    isConnected: () => client.isReady === true,
    send: (command) => client.sendCommand(command, PLAIN_REPLIES),
    reopen: () => void reconnect(client),
  }
}

/**
 * Adds a timeout to each command, and reconnects when the connection is dead or read-only. After a
 * failover behind a single address, an open connection leads to a Redis replica or to nothing. A
 * new connection reaches the new primary.
 */
function createSender(
  { isConnected, send, reopen }: Connection,
  { timeoutSeconds, silenceSeconds, pauses }: SendLimits,
): SendCommand {
  let consecutiveTimeouts = 0
  let timedOutAtMs = -Infinity
  let reopenedAtMs = -Infinity
  return async (...command) => {
    if (!isConnected()) throw new Error('not connected')
    const sentAtMs = performance.now()
    try {
      const reply = await withTimeout(timeoutSeconds, () => send(command))
      consecutiveTimeouts = 0
      return reply
    } catch (error) {
      // Commands that were in flight together count as one timeout.
      if (error instanceof TimeoutError && sentAtMs >= timedOutAtMs) {
        consecutiveTimeouts++
        timedOutAtMs = performance.now()
      }
      // A NAT may have dropped the connection while this process was frozen. So after a freeze, one
      // timeout is enough to count the connection as dead.
      const isDead =
        consecutiveTimeouts > 0 &&
        (consecutiveTimeouts * timeoutSeconds >= silenceSeconds ||
          pauses.wasFrozenWithin(2 * timeoutSeconds))
      // READONLY and MASTERDOWN mean that the server is a Redis replica, not the primary.
      if (
        (isDead || /^(READONLY|MASTERDOWN)/.test(messageOf(error))) &&
        isConnected() &&
        performance.now() - reopenedAtMs >= MIN_REOPEN_INTERVAL_MS
      ) {
        consecutiveTimeouts = 0
        reopenedAtMs = performance.now()
        reopen?.()
      }
      throw error
    }
  }
}

/**
 * A pool consists of several clients, its members, and each has its own connection. A member that
 * only sends reads would never notice a failover. So when one member has to reconnect, every other
 * member reconnects before its next command.
 */
function createPoolSender(pool: AnyClient, limits: SendLimits): SendCommand {
  const senders = new WeakMap<AnyClient, SendCommand>()
  // The members that have reconnected since the last failure. `undefined` before any failure.
  let reconnected: WeakSet<AnyClient> | undefined
  const reopen = (member: AnyClient): void => {
    reconnected = new WeakSet([member])
    void reconnect(member)
  }
  const sendWith = async (member: AnyClient, command: Command): Promise<unknown> => {
    if (reconnected?.has(member) === false) {
      reconnected.add(member)
      if (member.isReady === true) await withTimeout(limits.timeoutSeconds, () => reconnect(member))
    }
    const send =
      senders.get(member) ??
      createSender({ ...nodeRedisConnection(member), reopen: () => reopen(member) }, limits)
    senders.set(member, send)
    return send(...command)
  }
  return createSender(
    {
      isConnected: () => pool.isOpen === true,
      send: (command) => pool.execute((member) => sendWith(member, command)),
    },
    limits,
  )
}

/**
 * Whether the app has not connected the client yet, or has closed it. The plugin does not connect
 * the client itself, because the app's own `connect()` would then throw.
 */
export function isClosed(client: RedisClient): boolean {
  const { status, isOpen } = client as AnyClient
  return status === 'wait' || status === 'end' || isOpen === false
}

/**
 * Detects the kind of client, and returns a function that creates a `SendCommand` for it. Throws a
 * `TypeError` if `candidate` is not a supported client. The error's message starts with
 * `functionName`.
 */
export function createSenderFactory(
  candidate: unknown,
  functionName: string,
): (limits: SendLimits) => SendCommand {
  const has = (name: string, type = 'function'): boolean =>
    isObject(candidate) && typeof candidate[name] === type
  const client = candidate as AnyClient
  const factoryFor = (connection: Connection) => (limits: SendLimits) =>
    createSender(connection, limits)
  const isConnected = (): boolean => client.isOpen === true && client.isReady !== false

  if (has('call') && has('status', 'string')) {
    return factoryFor(ioRedisConnection(client, functionName))
  }
  if (has('sendCommand') && client.options?.legacyMode !== true) {
    // A node-redis cluster, which routes a command by its key (`command[1]`).
    if (has('getSlotMaster')) {
      return factoryFor({
        isConnected,
        send: (command) => client.sendCommand(command[1], IS_READONLY, command, PLAIN_REPLIES),
      })
    }
    // A node-redis Sentinel client, or a client leased from one.
    if (has('getMasterNode') || has('release')) {
      return factoryFor({
        isConnected,
        send: (command) => client.sendCommand(IS_READONLY, command, PLAIN_REPLIES),
      })
    }
    if (has('execute') && has('totalClients', 'number')) {
      return (limits) => createPoolSender(client, limits)
    }
    if (has('isReady', 'boolean')) return factoryFor(nodeRedisConnection(client))
  }
  const hint = has('then')
    ? 'The value passed as the client is a promise. Await it first'
    : 'A URL, a pipeline, a transaction or a client in legacy mode is not supported'
  throw new TypeError(
    `${functionName}: the client must be one of node-redis or ioredis, for one server, Sentinel or Cluster. ${hint}`,
  )
}
