import type { FastifyReply } from 'fastify'
import { Waiter } from '../keycloak/scheduler/waiter.js'

/** A request's wait for Keycloak, which also ends when the client disconnects. */
export class RequestWaiter extends Waiter {
  readonly #reply: FastifyReply

  constructor(timeoutSeconds: number, reply: FastifyReply) {
    super(timeoutSeconds)
    this.#reply = reply
  }

  /** A handler may go on after its answer has left, and call a guard then. With HTTP/2, the socket stands for the stream. */
  protected override isDisconnected(): boolean {
    const { raw, request } = this.#reply
    return (
      !raw.writableEnded &&
      (raw.destroyed || (request.raw.socket as { destroyed?: boolean } | null)?.destroyed === true)
    )
  }

  /** The response of a pipelined request has no socket yet, so only its request tells of a disconnect. */
  protected override listen(check: () => void): () => void {
    const streams = [this.#reply.raw, this.#reply.request.raw]
    for (const stream of streams) stream.on('close', check)
    return () => streams.forEach((stream) => stream.off('close', check))
  }
}
