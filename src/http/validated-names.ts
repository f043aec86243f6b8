// A requirement's function reads the request before validation, and the handler reads it after. A schema that turns `007`
// into 7 would let a member of the organization `007` reach the organization `7`. This finds such values in advance.
import type { FastifyRequest } from 'fastify'
import { isObject, type Json } from '../lib/json.js'

const PARTS = { params: 'params', query: 'querystring', headers: 'headers' } as const

type Part = keyof typeof PARTS

export const validatesNames = (request: FastifyRequest): boolean =>
  Object.values(PARTS).some((schema) => request.getValidationFunction(schema) !== undefined)

/** The request with each value spelt as the handler will see it; `undefined` if that is how the client spelt them all. */
export async function canonicalRequest(request: FastifyRequest): Promise<FastifyRequest | undefined> {
  const changed: PropertyDescriptorMap = {}
  for (const part of Object.keys(PARTS) as Part[]) {
    const value = await canonicalValues(request, part)
    if (value) changed[part] = { value }
  }
  return Object.keys(changed).length > 0 ? (Object.create(request, changed) as FastifyRequest) : undefined
}

async function canonicalValues(request: FastifyRequest, part: Part): Promise<Json | undefined> {
  const given = request[part]
  if (!isObject(given)) return undefined
  const validated = await validateCopy(request, part, given)
  const canonical = { ...given }
  for (const [name, value] of Object.entries(given)) {
    const spelling = spellingOf(validated[name])
    if (spelling === undefined || String(spelling) === String(value)) continue
    // Only another spelling of one value is a danger. A schema may also map an alias to an id, which is no valid alias itself.
    const again = spellingOf((await validateCopy(request, part, { ...given, [name]: spelling }))[name])
    if (again !== undefined && String(again) === String(spelling)) canonical[name] = Array.isArray(value) ? spelling : String(spelling)
  }
  return Object.keys(given).some((name) => canonical[name] !== given[name]) ? canonical : undefined
}

/** An object counts if it has a text form of its own, as a database's id has. */
function spellingOf(value: unknown): string | string[] | undefined {
  if (Array.isArray(value)) return value.map((item) => String(spellingOf(item)))
  const { toString } = Object(value) as { toString?: () => string }
  return value === undefined || typeof toString !== 'function' || toString === Object.prototype.toString ? undefined : toString.call(value)
}

/** Fastify's own validator converts in place, and others return the converted value. */
async function validateCopy(request: FastifyRequest, part: Part, values: Json): Promise<Json> {
  const copy = Object.fromEntries(Object.entries(values).map(([name, value]) => [name, Array.isArray(value) ? value.slice() : value]))
  const validate = async (): Promise<unknown> => request.getValidationFunction(PARTS[part])?.(copy)
  const result = await validate().catch(() => false)
  if (result === copy || (!isObject(result) && result !== false)) return copy
  if (isObject(result) && !result.error) return isObject(result.value) ? result.value : result
  // With `attachValidation` an invalid request reaches the handler too, with whatever has been converted by then.
  return Object.fromEntries(Object.entries(copy).filter(([name, value]) => value !== values[name]))
}
