import { STATUS_CODES } from 'node:http'
import type { FastifyReply } from 'fastify'
import type { Refusal } from '../../refusal.js'
import { setChallenge, type ChallengeSetup } from '../challenge.js'
import { discardResponse, type EarlyResponse } from './early-responses.js'
import { headerOf } from '../fastify/raw-headers.js'

type WriteName = 'writeHead' | 'flushHeaders' | 'write' | 'end'
type Writes = Record<WriteName, (this: unknown, ...args: unknown[]) => unknown>

/**
 * Holds a response that a hook writes directly to `reply.raw`, as Express middleware does. Such a
 * response bypasses `onSend`.
 *
 * `authorize` is called at the first write. If it returns a promise, the writes are buffered until
 * the promise settles. They are then either replayed or replaced by the refusal. If it returns
 * `undefined`, the writes go through immediately.
 */
export function holdRawResponse(
  reply: FastifyReply,
  setup: ChallengeSetup,
  authorize: (response: EarlyResponse) => Promise<Refusal | undefined> | undefined,
): void {
  const { raw } = reply
  const methods = raw as unknown as Writes
  const { writeHead, flushHeaders, write, end } = methods
  const originals = { writeHead, flushHeaders, write, end }
  // The state is `unchecked` until the first write, which calls `authorize`. After that, writes go
  // through while `open`, are buffered while `holding`, and are dropped once `refused`.
  let state: 'unchecked' | 'holding' | 'open' | 'refused' = 'unchecked'
  const bufferedWrites: Array<[WriteName, unknown[]]> = []

  function release(refusal: Refusal | undefined): void {
    state = 'open'
    if (refusal) {
      const { statusCode, code, message } = refusal
      discardResponse(reply.hijack())
      setChallenge(reply.type('application/json; charset=utf-8'), refusal, setup)
      writeHead.call(raw, statusCode, reply.getHeaders())
      end.call(raw, JSON.stringify({ statusCode, code, error: STATUS_CODES[statusCode], message }))
      state = 'refused'
      return
    }
    // The access checks may have wrapped `writeHead` since, to keep the response out of caches.
    for (const [name, args] of bufferedWrites) {
      ;(name === 'writeHead' ? methods : originals)[name].apply(raw, args)
    }
    // A buffered `write` returned false, so a stream may be waiting for this event.
    if (!raw.writableEnded) raw.emit('drain')
  }

  function intercept(name: WriteName, args: unknown[]): unknown {
    if (state === 'unchecked') {
      const status = name === 'writeHead' ? Number(args[0]) : raw.statusCode
      const verdict = authorize({
        status,
        isEmpty: status === 204 || (name === 'end' && !args[0]),
        location: () => headerOf(raw, name === 'writeHead' ? args : [], 'location'),
      })
      state = verdict ? 'holding' : 'open'
      verdict?.then(release).catch((error: Error) => raw.destroy(error))
    }
    if (state === 'open') return originals[name].apply(raw, args)
    if (state === 'holding') bufferedWrites.push([name, args])
    // Without `hijack`, Fastify would treat the reply as not sent, and continue to the handler.
    if (name === 'end') reply.hijack()
    // `false` asks a stream to pause until the `drain` event.
    return name === 'write' ? false : raw
  }

  // A loop with computed names would make V8 turn the response into a slow dictionary.
  methods.writeHead = (...args) => intercept('writeHead', args)
  methods.flushHeaders = (...args) => intercept('flushHeaders', args)
  methods.write = (...args) => intercept('write', args)
  methods.end = (...args) => intercept('end', args)
}
