import type { FastifyReply } from 'fastify'
import { WaitBudget } from '../keycloak/scheduler/wait-budget.js'

/** Limits a request's wait for Keycloak, and also ends the wait when the client disconnects. */
export class RequestWaitBudget extends WaitBudget {
  readonly #reply: FastifyReply

  constructor(timeoutSeconds: number, reply: FastifyReply) {
    super(timeoutSeconds)
    this.#reply = reply
  }

  /**
   * A finished response does not count as a disconnect, because a handler may keep running after it
   * has responded and call a guard then. With HTTP/2, `socket` is a proxy for the stream.
   */
  protected override isDisconnected(): boolean {
    const { raw, request } = this.#reply
    return (
      !raw.writableEnded &&
      (raw.destroyed || (request.raw.socket as { destroyed?: boolean } | null)?.destroyed === true)
    )
  }

  /**
   * Listens on the request as well as the response. The response to a pipelined request has no
   * socket yet, so only the request reports a disconnect.
   */
  protected override listen(check: () => void): () => void {
    const streams = [this.#reply.raw, this.#reply.request.raw]
    for (const stream of streams) stream.on('close', check)
    return () => streams.forEach((stream) => stream.off('close', check))
  }
}
