import { setMaxListeners } from 'node:events'
import type { Socket } from 'node:net'
import type { FastifyReply } from 'fastify'

/** With HTTP/2 this is a proxy for the stream, and under `inject` it is a stand-in or missing. */
const socketOf = ({ request }: FastifyReply): Partial<Socket> | null | undefined =>
  request.raw.socket

/**
 * Node leaves the socket of an upgrade half open when its client hangs up. For any other request it
 * destroys the socket itself.
 */
const upgradeSocketOf = (reply: FastifyReply): Partial<Socket> | null | undefined =>
  reply.request.headers.upgrade === undefined ? undefined : socketOf(reply)

const isDestroyed = (reply: FastifyReply): boolean =>
  reply.raw.destroyed || socketOf(reply)?.destroyed === true

/** A finished response does not count, because its handler may go on, and check access then. */
const hasDisconnected = (reply: FastifyReply): boolean =>
  !reply.raw.writableEnded && (isDestroyed(reply) || upgradeSocketOf(reply)?.readableEnded === true)

/** Whether the response can still be written to. A client that has stopped sending may still read. */
export const isOpen = (reply: FastifyReply): boolean =>
  !reply.raw.writableEnded && !isDestroyed(reply)

const signalsByReply = new WeakMap<FastifyReply, AbortSignal>()

/** Returns a signal that aborts when the request's client has gone. */
export function disconnectSignalOf(reply: FastifyReply): AbortSignal {
  const existing = signalsByReply.get(reply)
  if (existing) return existing
  const controller = new AbortController()
  signalsByReply.set(reply, controller.signal)
  // A WebSocket's handler may have any number of `can` calls waiting at once.
  setMaxListeners(0, controller.signal)
  const check = (): void => void (hasDisconnected(reply) && controller.abort())
  // The response to a pipelined request has no socket yet, so only the request reports its close.
  // `injectWS` of @fastify/websocket passes a plain object as the raw request.
  for (const raw of [reply.raw, reply.request.raw]) if ('on' in raw) raw.on('close', check)
  const socket = upgradeSocketOf(reply)
  if (socket?.on) {
    socket.on('end', check)
    reply.raw.on('close', () => socket.off?.('end', check))
  }
  check()
  return controller.signal
}
