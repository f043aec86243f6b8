// A hook, such as a response cache, can answer before all of a route's access has been judged. These keep that answer back.
import { STATUS_CODES, type OutgoingHttpHeaders } from 'node:http'
import { Readable } from 'node:stream'
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { FastifyReply } from 'fastify'
import type { Refusal } from '../refusal.js'
import { challenge, type ChallengeSetup } from './challenge.js'

/** What other plugins put on every answer. Any other header may belong to the one that is withheld. */
const GENERAL_HEADER =
  /^(access-control-|cross-origin-|(x-)?ratelimit-|(vary|connection|strict-transport-security|content-security-policy|referrer-policy|x-content-type-options|x-frame-options)$)/

const RAW_WRITES = ['writeHead', 'flushHeaders', 'write', 'end'] as const

type RawWrite = (...args: unknown[]) => unknown

function discardAnswer(reply: FastifyReply, payload?: unknown): void {
  for (const name of Object.keys(reply.getHeaders())) if (!GENERAL_HEADER.test(name)) reply.removeHeader(name)
  if (payload instanceof Readable) payload.destroy()
}

/** For a hook that called `reply.send`. Fastify must see the request as answered meanwhile, or it would go on to the handler. */
export async function holdAnswer(reply: FastifyReply, payload: unknown, verdict: Promise<Refusal | undefined>): Promise<void> {
  Object.defineProperty(reply, 'sent', { value: true, configurable: true })
  // At least a turn, in which an async hook settles and Fastify looks.
  const [refusal] = await Promise.all([verdict, nextTurn()]).finally(() => Reflect.deleteProperty(reply, 'sent'))
  if (!refusal) return
  discardAnswer(reply, payload)
  throw refusal
}

/**
 * For a hook that writes to `reply.raw`, which no Fastify hook sees. `judge` is asked at the first write. If it gives a
 * promise, the writes wait for that, and a refusal takes their place.
 */
export function holdRawAnswer(
  reply: FastifyReply,
  setup: ChallengeSetup,
  judge: (status: number) => Promise<Refusal | undefined> | undefined,
): void {
  const { raw } = reply
  const methods = raw as unknown as Record<(typeof RAW_WRITES)[number], RawWrite>
  let state: 'unasked' | 'holding' | 'open' | 'refused' = 'unasked'
  const held: Array<() => unknown> = []

  const release = (refusal: Refusal | undefined): void => {
    state = 'open'
    if (refusal) {
      const { statusCode, code, message } = refusal
      discardAnswer(reply.hijack())
      challenge(reply.type('application/json; charset=utf-8'), refusal, setup)
      raw.writeHead(statusCode, reply.getHeaders() as OutgoingHttpHeaders)
      raw.end(JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
      state = 'refused'
      return
    }
    for (const write of held) write()
    if (!raw.writableEnded) raw.emit('drain')
  }

  for (const name of RAW_WRITES) {
    const original = methods[name].bind(raw)
    methods[name] = (...args) => {
      if (state === 'unasked') {
        const verdict = judge(name === 'writeHead' ? Number(args[0]) : raw.statusCode)
        state = verdict ? 'holding' : 'open'
        verdict?.then(release).catch((error: Error) => raw.destroy(error))
      }
      if (state === 'open') return original(...args)
      if (state === 'holding') held.push(() => original(...args))
      // Fastify would otherwise take the request for unanswered, and go on to the handler.
      if (name === 'end') reply.hijack()
      return name === 'write' ? false : raw
    }
  }
}
