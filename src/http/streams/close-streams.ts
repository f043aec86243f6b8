// Closes WebSockets and event streams when their access ends.
import type { EventEmitter } from 'node:events'
import type { FastifyBaseLogger, FastifyReply, FastifyRequest } from 'fastify'
import { isObject } from '../../lib/json.js'
import type { Refusal } from '../../refusal.js'
import { headerOf } from '../fastify/raw-headers.js'
import type { RequestState } from '../request-state.js'
import type { ConnectionMonitor } from './connection-monitor.js'
import { connectionOf } from './request-connection.js'

// The close codes of RFC 6455, section 7.4, and its IANA registry.
const POLICY_VIOLATION = 1008
const TRY_AGAIN_LATER = 1013
/** After this long, a client that does not cooperate in the close is cut off. */
const GRACE_MS = 5000
const ENDED_STREAM_CODES: unknown[] = ['ERR_STREAM_PREMATURE_CLOSE', 'ERR_STREAM_WRITE_AFTER_END']
const EVENT_STREAM = /^\s*text\/event-stream\b/i

/** The parts of a WebSocket of the `ws` package that are used here. */
interface WebSocket extends EventEmitter {
  close: (code: number, reason: string) => void
  terminate: () => void
}

/** What @fastify/websocket and @fastify/sse add, if they are registered. */
type Upgrade = FastifyRequest & { ws?: boolean | null; server: { websocketServer?: EventEmitter } }
type SseReply = FastifyReply & { sse?: { close?: () => void } }

/** Returns the function to call for each request that has been admitted. */
export function createStreamCloser(monitor: ConnectionMonitor): (state: RequestState) => void {
  const upgrades = new WeakMap<object, RequestState>()
  const observedServers = new WeakSet<EventEmitter>()

  function onWebSocket(socket: WebSocket, rawRequest: object): void {
    const state = upgrades.get(rawRequest)
    const connection = state && connectionOf(state, monitor)
    if (!connection) return
    if (connection.refusal) closeWebSocket(socket, connection.refusal)
    else connection.close = (refusal) => closeWebSocket(socket, refusal)
  }

  function onEventStream(state: RequestState): void {
    const connection = connectionOf(state, monitor)
    if (!connection) return
    monitor.endIfKnownToHaveEnded(connection)
    // The headers may be going out with a first event, which it is too late to hold back otherwise.
    if (connection.refusal) state.reply.raw.destroy()
    else connection.close = (refusal) => endEventStream(state.reply, refusal)
  }

  return (state) => {
    const request: Upgrade = state.request
    const server = request.server.websocketServer
    if (request.ws && server) {
      if (!observedServers.has(server)) {
        observedServers.add(server.prependListener('connection', onWebSocket))
      }
      upgrades.set(request.raw, state)
    } else if (request.headers.upgrade?.toLowerCase() === 'websocket') {
      followSocket(state, monitor)
    }
    // This applies to an upgrade request too, since its route may respond with a stream instead.
    whenEventStream(state.reply.raw, () => onEventStream(state))
    // A stream may send its headers only with its first event, so its access is followed from now.
    if (request.headers.accept?.includes('text/event-stream')) followSilentStream(state, monitor)
  }
}

/** Calls `listener` if the response's headers, once they are set, show an event stream. */
function whenEventStream(raw: FastifyReply['raw'], listener: () => void): void {
  const writeHead = Reflect.get(raw, 'writeHead') as (...args: unknown[]) => typeof raw
  raw.writeHead = function wrapper(...args: unknown[]) {
    const result = writeHead.apply(raw, args)
    // The headers are written once, so an open stream need not keep this closure in memory.
    if (raw.writeHead === wrapper) raw.writeHead = writeHead
    if (EVENT_STREAM.test(String(headerOf(raw, args, 'content-type')))) listener()
    return result
  }
}

/** Another plugin's WebSocket, such as @fastify/http-proxy's, can only be cut off. */
function followSocket(state: RequestState, monitor: ConnectionMonitor): void {
  // On a public route, a later guard may still authenticate the request.
  state.onAuthenticated = () => {
    const connection = connectionOf(state, monitor)
    if (connection) connection.close ??= () => state.reply.raw.destroy()
  }
  state.onAuthenticated()
}

/** Closes a stream that has sent no headers yet, if its content type or @fastify/sse shows it. */
function followSilentStream(state: RequestState, monitor: ConnectionMonitor): void {
  const connection = connectionOf(state, monitor)
  if (!connection) return
  connection.close ??= () => {
    const reply: SseReply = state.reply
    const isEventStream =
      Boolean(reply.sse) || EVENT_STREAM.test(String(reply.getHeader('content-type')))
    if (isEventStream && !reply.raw.headersSent) reply.raw.destroy()
  }
}

function closeWebSocket(socket: WebSocket, { statusCode, code }: Refusal): void {
  // `ws` goes on delivering messages until the client has answered the close.
  const emit = socket.emit.bind(socket)
  socket.emit = (name, ...args: unknown[]) => name !== 'message' && emit(name, ...args)
  socket.close(statusCode === 503 ? TRY_AGAIN_LATER : POLICY_VIOLATION, code)
  cutOffLater(socket, () => socket.terminate())
}

function endEventStream(reply: SseReply, refusal: Refusal): void {
  const { raw, sse } = reply
  reply.log = withoutEndedStreamErrors(reply.log, refusal)
  sse?.close?.()
  raw.end()
  // The app may write once more before it hears of the close, which Node would report as an error.
  raw.on('error', () => undefined)
  cutOffLater(raw, () => raw.destroy())
}

/**
 * Whatever still writes to a stream that has been ended fails, and Fastify and @fastify/sse log
 * that. The returned logger leaves out those errors, and no others.
 */
function withoutEndedStreamErrors(log: FastifyBaseLogger, refusal: Refusal): FastifyBaseLogger {
  const isCausedByEnding = (error: unknown): boolean =>
    isObject(error) &&
    (ENDED_STREAM_CODES.includes(error.code) || [error, error.cause].includes(refusal))
  const filter =
    (level: 'warn' | 'error') =>
    (...args: unknown[]): void => {
      if (isObject(args[0]) && isCausedByEnding(args[0].err)) return
      Reflect.apply(log[level], log, args)
    }
  return Object.create(log, {
    warn: { value: filter('warn') },
    error: { value: filter('error') },
  }) as FastifyBaseLogger
}

function cutOffLater(stream: EventEmitter, cutOff: () => void): void {
  const timer = setTimeout(cutOff, GRACE_MS).unref()
  stream.once('close', () => clearTimeout(timer))
}
