// A requirement's function reads the request before validation, and the handler reads it after. A schema that turns `007`
// into 7 would let a member of the organization `007` reach the organization `7`, so such a name is refused.
import type { FastifyRequest } from 'fastify'
import {
  createNameResolver,
  nameChangedReason,
  type NameFunction,
  type NameResolver,
} from '../access/request-names.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import { isObject, type Json } from '../lib/json.js'
import { Refusal } from '../refusal.js'
import type { RequestState } from './request-state.js'

const SCHEMAS = { params: 'params', query: 'querystring', headers: 'headers' } as const
const PARTS = ['params', 'query', 'headers'] as const

type Part = (typeof PARTS)[number]
type Parts = Partial<Record<Part, Json>>

interface Validated {
  readonly values: Json
  readonly isValid: boolean
}

/** The names that a requirement's functions take from this request. */
export function namesOf(state: RequestState): MaybePromise<NameResolver> {
  const { request, validated } = state
  const willBeValidated =
    !validated && PARTS.some((part) => request.getValidationFunction(SCHEMAS[part]))
  return (state.resolveName ??= willBeValidated ? checkedNames(state) : createNameResolver(request))
}

const partsOf = (request: FastifyRequest): Parts =>
  Object.fromEntries(
    PARTS.flatMap((part) => (isObject(request[part]) ? [[part, copyValues(request[part])]] : [])),
  )

async function checkedNames(state: RequestState): Promise<NameResolver> {
  const { request } = state
  const [given, validated]: [Parts, Parts] = [partsOf(request), {}]
  let isValid = true
  for (const part of PARTS) {
    const result = await validateCopy(request, part, given[part] ?? {})
    validated[part] = result.values
    isValid &&= result.isValid
  }
  const resolveName = createNameResolver(
    request,
    await canonicalRequest(request, given, validated, [given]),
  )
  if (isValid) return resolveName
  // A validator may stop at its first error, and a later hook may still make the request valid. So we look again afterwards.
  const used = new Set<NameFunction>()
  state.confirmNames = async () => {
    const current = partsOf(request)
    // A validator may refuse the values that it has converted itself, or those that a hook has since repaired.
    const completed = Object.fromEntries(
      PARTS.map((part) => [part, { ...current[part], ...given[part] }]),
    )
    const canonical = await canonicalRequest(request, given, current, [current, completed])
    return canonical && confirm(used, resolveName, canonical)
  }
  return (text) => {
    if (typeof text !== 'string') used.add(text)
    return resolveName(text)
  }
}

function confirm(
  used: ReadonlySet<NameFunction>,
  resolveName: NameResolver,
  canonical: FastifyRequest,
): Refusal | undefined {
  const canonicalTextOf = createNameResolver(canonical)
  for (const read of used) {
    const [name, validated] = [resolveName(read), canonicalTextOf(read)]
    if (typeof name === 'string' && validated !== name)
      return new Refusal('access_denied', nameChangedReason(name, validated))
  }
  return undefined
}

/**
 * The request as it was `given`, but with each value spelt as it is once `validated`; `undefined` if that changes nothing.
 * A single value is tried out among the other values of each of the `contexts`.
 */
async function canonicalRequest(
  request: FastifyRequest,
  given: Parts,
  validated: Parts,
  contexts: readonly Parts[],
): Promise<FastifyRequest | undefined> {
  const parts: PropertyDescriptorMap = {}
  let hasChanged = false
  for (const [part, values] of Object.entries(given) as Array<[Part, Json]>) {
    const canonical = { ...values }
    parts[part] = { value: canonical }
    const validators = contexts.map(
      (context) => (trial: Json) => validateCopy(request, part, { ...context[part], ...trial }),
    )
    for (const [name, value] of Object.entries(values)) {
      const spelling = spellingOf(validated[part]?.[name])
      if (spelling === undefined || String(spelling) === String(value)) continue
      if (!(await isRespelling(value, spelling, name, validators))) continue
      canonical[name] = Array.isArray(value) ? spelling : String(spelling)
      hasChanged = true
    }
  }
  return hasChanged ? (Object.create(request, parts) as FastifyRequest) : undefined
}

/**
 * Only two spellings of one value are a danger: a schema or a hook may also map an alias to an id. If no trial is valid,
 * we cannot tell which it is, and assume the danger.
 */
async function isRespelling(
  value: unknown,
  spelling: unknown,
  name: string,
  validators: ReadonlyArray<(values: Json) => Promise<Validated>>,
): Promise<boolean> {
  let isAnyValid = false
  for (const validate of validators) {
    const trials = [await validate({ [name]: value }), await validate({ [name]: spelling })]
    if (trials.every(({ values }) => String(spellingOf(values[name])) === String(spelling)))
      return true
    isAnyValid ||= trials.some(({ isValid }) => isValid)
  }
  return !isAnyValid
}

/** An object counts if it has a text form of its own, as a database's id has. */
function spellingOf(value: unknown): string | string[] | undefined {
  if (Array.isArray(value)) return value.map((item) => String(spellingOf(item)))
  const { toString } = Object(value) as { toString?: () => string }
  return value === undefined ||
    typeof toString !== 'function' ||
    toString === Object.prototype.toString
    ? undefined
    : toString.call(value)
}

const copyValues = (values: Json): Json =>
  Object.fromEntries(
    Object.entries(values).map(([name, value]) => [
      name,
      Array.isArray(value) ? value.slice() : value,
    ]),
  )

/** Fastify's own validator converts in place, and others return the converted value. */
async function validateCopy(request: FastifyRequest, part: Part, values: Json): Promise<Validated> {
  const copy = copyValues(values)
  const validate = async (): Promise<unknown> =>
    request.getValidationFunction(SCHEMAS[part])?.(copy)
  const result = await validate().catch(() => false)
  if (result === copy || (!isObject(result) && result !== false))
    return { values: copy, isValid: true }
  if (isObject(result) && !result.error)
    return { values: isObject(result.value) ? result.value : result, isValid: true }
  // With `attachValidation` an invalid request reaches the handler too, with whatever has been converted by then.
  return {
    values: Object.fromEntries(
      Object.entries(copy).filter(([name, value]) => value !== values[name]),
    ),
    isValid: false,
  }
}
