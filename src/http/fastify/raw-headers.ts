import type { FastifyReply } from 'fastify'
import { isObject } from '../../lib/json.js'

/**
 * Returns a header of a response whose `writeHead` is called with `args`. Node does not store
 * headers that are only passed there. The on-headers package would rewrite them, and lose some.
 */
export function headerOf(
  raw: FastifyReply['raw'],
  args: readonly unknown[],
  name: string,
): unknown {
  const headers = args.findLast((argument) => typeof argument === 'object' && argument !== null)
  // Fastify's own call has names in lower case.
  if (isObject(headers) && name in headers) return headers[name]
  // The headers are an object, a list of pairs, or a flat list of names and values.
  const list = (Array.isArray(headers) ? headers : Object.entries(headers ?? {})) as unknown[]
  const flat = Array.isArray(list[0]) ? list.flat() : list
  const index = flat.findIndex((each, at) => at % 2 === 0 && String(each).toLowerCase() === name)
  return index < 0 ? raw.getHeader(name) : flat[index + 1]
}
