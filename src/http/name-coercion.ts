// A requirement can read an organization's alias or a resource's name from the request, through a
// "name function". That function sees the values before schema validation, but the handler sees
// them after it. A schema that converts `007` to 7 would let a member of the organization `007`
// access the organization `7`. This file detects such conversions by running the route's validators
// on a copy of the request, and refuses a name that the validators would change.
import type { FastifyRequest } from 'fastify'
import {
  createNameResolver,
  nameChangedReason,
  type NameFunction,
  type NameResolver,
} from '../access/name-resolver.js'
import type { MaybePromise } from '../lib/maybe-promise.js'
import { isObject, type Json } from '../lib/json.js'
import { Refusal } from '../refusal.js'
import type { RequestState } from './request-state.js'

/**
 * A "part" of a request is its path parameters, its query or its headers. This maps each part to
 * the name of the schema that validates it.
 */
const SCHEMA_NAMES = { params: 'params', query: 'querystring', headers: 'headers' } as const
const PARTS = ['params', 'query', 'headers'] as const

type Part = (typeof PARTS)[number]
type Parts = Partial<Record<Part, Json>>

interface ValidationResult {
  readonly values: Json
  readonly isValid: boolean
}

/** Returns the resolver for names that come from this request, creating it on first use. */
export function nameResolverFor(state: RequestState): MaybePromise<NameResolver> {
  const { request, validated } = state
  const willBeValidated =
    !validated && PARTS.some((part) => request.getValidationFunction(SCHEMA_NAMES[part]))
  return (state.resolveName ??= willBeValidated
    ? createValidatingResolver(state)
    : createNameResolver(request))
}

/** Returns a copy of the request's path parameters, query and headers. */
const copyParts = (request: FastifyRequest): Parts =>
  Object.fromEntries(
    PARTS.flatMap((part) => (isObject(request[part]) ? [[part, copyValues(request[part])]] : [])),
  )

/** Creates a resolver that refuses any name that the route's validators would change. */
async function createValidatingResolver(state: RequestState): Promise<NameResolver> {
  const { request } = state
  const original = copyParts(request)
  const validated: Parts = {}
  let isValid = true
  for (const part of PARTS) {
    const result = await validateCopy(request, part, original[part] ?? {})
    validated[part] = result.values
    isValid &&= result.isValid
  }
  const resolveName = createNameResolver(
    request,
    await canonicalRequest(request, original, validated, [original]),
  )
  if (isValid) return resolveName
  // The copy is invalid, so its conversion may be incomplete: a validator may stop at its first
  // error. A later hook may still make the request valid, so the names are checked again after
  // Fastify's validation.
  const usedFunctions = new Set<NameFunction>()
  state.confirmNames = async () => {
    const current = copyParts(request)
    // A validator may reject the values that it has converted itself. It may also reject original
    // values that a hook has since repaired. So each value is tested in two contexts: with the
    // other values as they are now, and as they were originally.
    const withOriginalValues = Object.fromEntries(
      PARTS.map((part) => [part, { ...current[part], ...original[part] }]),
    )
    const canonical = await canonicalRequest(request, original, current, [
      current,
      withOriginalValues,
    ])
    return canonical && refuseChangedNames(usedFunctions, resolveName, canonical)
  }
  return (source) => {
    if (typeof source !== 'string') usedFunctions.add(source)
    return resolveName(source)
  }
}

/** Refuses the request if any name that was used is different in the canonical request. */
function refuseChangedNames(
  usedFunctions: ReadonlySet<NameFunction>,
  resolveName: NameResolver,
  canonical: FastifyRequest,
): Refusal | undefined {
  const resolveCanonicalName = createNameResolver(canonical)
  for (const nameFunction of usedFunctions) {
    const name = resolveName(nameFunction)
    const validated = resolveCanonicalName(nameFunction)
    if (typeof name === 'string' && validated !== name) {
      return new Refusal('access_denied', nameChangedReason(name, validated))
    }
  }
  return undefined
}

/**
 * Returns the "canonical" request, which is a view of the request with the `original` values. Where
 * validation only reformats a value (`007` to `7`), the view has the value from `validated`
 * instead. Returns `undefined` if no value changes.
 *
 * A validator takes a whole part, such as the query, and not a single value. Each entry of
 * `contexts` supplies the other values with which a single value is tested.
 */
async function canonicalRequest(
  request: FastifyRequest,
  original: Parts,
  validated: Parts,
  contexts: readonly Parts[],
): Promise<FastifyRequest | undefined> {
  const overrides: PropertyDescriptorMap = {}
  let hasChanged = false
  for (const [part, values] of Object.entries(original) as Array<[Part, Json]>) {
    const canonical = { ...values }
    overrides[part] = { value: canonical }
    const validators = contexts.map(
      (context) => (trial: Json) => validateCopy(request, part, { ...context[part], ...trial }),
    )
    for (const [name, value] of Object.entries(values)) {
      const converted = toText(validated[part]?.[name])
      if (converted === undefined || String(converted) === String(value)) continue
      if (!(await isSameValueReformatted(value, converted, name, validators))) continue
      canonical[name] = Array.isArray(value) ? converted : String(converted)
      hasChanged = true
    }
  }
  return hasChanged ? (Object.create(request, overrides) as FastifyRequest) : undefined
}

/**
 * Whether `value` and `converted` are two representations of the same value, such as `007` and `7`.
 * They are if the validator turns both into `converted`. Only that case is dangerous: a schema or a
 * hook may also legitimately map an alias to an id. If no trial passes validation, the two cases
 * cannot be told apart, and the function returns `true` to be safe.
 */
async function isSameValueReformatted(
  value: unknown,
  converted: unknown,
  name: string,
  validators: ReadonlyArray<(values: Json) => Promise<ValidationResult>>,
): Promise<boolean> {
  let isAnyValid = false
  for (const validate of validators) {
    const trials = [await validate({ [name]: value }), await validate({ [name]: converted })]
    if (trials.every(({ values }) => String(toText(values[name])) === String(converted))) {
      return true
    }
    isAnyValid ||= trials.some(({ isValid }) => isValid)
  }
  return !isAnyValid
}

/**
 * Converts a value to text. An object is converted only if it has a custom `toString`, as a
 * database id does. Any other object results in `undefined`.
 */
function toText(value: unknown): string | string[] | undefined {
  if (Array.isArray(value)) return value.map((item) => String(toText(item)))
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

/**
 * Runs the route's validator on a copy of `values`. Fastify's default validator converts values in
 * place, while other validators return the converted values.
 */
export async function validateCopy(
  request: FastifyRequest,
  part: Part,
  values: Json,
): Promise<ValidationResult> {
  const copy = copyValues(values)
  const validate = async (): Promise<unknown> =>
    request.getValidationFunction(SCHEMA_NAMES[part])?.(copy)
  const result = await validate().catch(() => false)
  // A validator reports a failure with `false`, a throw or `{ error }`. Any other result is a
  // success, such as `{ value }`, the converted object itself, or `true`.
  if (result === copy || (!isObject(result) && result !== false)) {
    return { values: copy, isValid: true }
  }
  if (isObject(result) && !result.error) {
    return { values: isObject(result.value) ? result.value : result, isValid: true }
  }
  // With `attachValidation`, an invalid request also reaches the handler, with whichever values
  // were converted before the error.
  return {
    values: Object.fromEntries(
      Object.entries(copy).filter(([name, value]) => value !== values[name]),
    ),
    isValid: false,
  }
}
