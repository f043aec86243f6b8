// Holds a response back until `decision` settles, and replaces it if that is a refusal.
import { STATUS_CODES } from 'node:http'
import { Readable } from 'node:stream'
import { setImmediate as nextEventLoopTick } from 'node:timers/promises'
import type { FastifyReply } from 'fastify'
import { errorFor, refusalOf, type Refusal } from '../../refusal.js'
import { setChallenge, type ChallengeSetup } from '../challenge.js'
import { headerOf } from '../fastify/raw-headers.js'

/**
 * Headers that other plugins add to every response, and that a refusal keeps. Any other header is
 * removed, because it may belong to the withheld response.
 */
const GENERAL_HEADER =
  /^(access-control-|cross-origin-|(x-)?ratelimit-|(vary|connection|strict-transport-security|content-security-policy|referrer-policy|x-content-type-options|x-frame-options)$)/

export interface EarlyResponse {
  /** The HTTP status code. */
  readonly status: number
  readonly isEmpty: boolean
  readonly location: () => unknown
}

function discardResponse(reply: FastifyReply, payload?: unknown): void {
  for (const name of Object.keys(reply.getHeaders())) {
    if (GENERAL_HEADER.test(name)) continue
    reply.removeHeader(name)
    // Fastify 5.10 leaves the header on the raw response.
    if (!reply.raw.headersSent) reply.raw.removeHeader(name)
  }
  if (payload instanceof Readable) payload.destroy()
}

/**
 * Holds a response that a hook has sent with `reply.send`, and throws the refusal if there is one.
 * Meanwhile `reply.sent` must be true, or Fastify would continue to the handler.
 */
export async function holdResponse(
  reply: FastifyReply,
  payload: unknown,
  decision: Promise<void>,
): Promise<void> {
  Object.defineProperty(reply, 'sent', { value: true, configurable: true })
  // Wait at least one event-loop tick, so that an async hook can settle and Fastify reads
  // `reply.sent` while it is still overridden.
  const [refusal] = await Promise.all([refusalOf(decision), nextEventLoopTick()]).finally(() =>
    Reflect.deleteProperty(reply, 'sent'),
  )
  if (!refusal) return
  discardResponse(reply, payload)
  throw errorFor(refusal)
}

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
  authorize: (response: EarlyResponse) => Promise<void> | undefined,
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
      const decision = authorize({
        status,
        isEmpty: status === 204 || (name === 'end' && !args[0]),
        location: () => headerOf(raw, name === 'writeHead' ? args : [], 'location'),
      })
      state = decision ? 'holding' : 'open'
      if (decision) {
        refusalOf(decision)
          .then(release)
          .catch((error: Error) => raw.destroy(error))
      }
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
