import type { FastifyReply } from 'fastify'
import { WaitBudget } from '../keycloak/scheduler/wait-budget.js'

/**
 * A wait budget limits the total time spent waiting for Keycloak. This one belongs to an HTTP
 * request, and also ends the wait when the request's client disconnects.
 */
export class RequestWaitBudget extends WaitBudget {
  readonly #reply: FastifyReply

  constructor(timeoutSeconds: number, reply: FastifyReply) {
    super(timeoutSeconds)
    this.#reply = reply
  }

  /**
   * Whether the client has closed the connection. A finished response does not count as a
   * disconnect, because a handler may keep running after it has responded, and check access then.
   * With HTTP/2, `socket` is a proxy for the stream.
   */
  protected override isDisconnected(): boolean {
    const { raw, request } = this.#reply
    return (
      !raw.writableEnded &&
      (raw.destroyed || (request.raw.socket as { destroyed?: boolean } | null)?.destroyed === true)
    )
  }

  /**
   * Calls `onClose` when the request or the response closes, and returns a function that removes
   * the listeners. Both are needed: the response to a pipelined request has no socket yet, so only
   * the request reports a disconnect.
   */
  protected override listen(onClose: () => void): () => void {
    // `injectWS` of @fastify/websocket passes a plain object as the raw request.
    const streams = [this.#reply.raw, this.#reply.request.raw].filter((raw) => 'on' in raw)
    for (const stream of streams) stream.on('close', onClose)
    return () => streams.forEach((stream) => stream.off('close', onClose))
  }
}
