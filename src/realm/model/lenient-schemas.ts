// Schemas that convert values as Keycloak's JSON parser does. That parser reads "true" as true,
// "300" as 300, and 300 as "300", and it treats null as a missing field.
import * as v from 'valibot'
import { isObject } from '../../lib/json.js'
import type { Schema } from '../../lib/schema.js'

type Optional<T> = v.OptionalSchema<Schema<T | undefined>, undefined>

export function optional<T>(schema: Schema<T>): Optional<T> {
  const nullAsUndefined = v.transform((value: T | null): T | undefined => value ?? undefined)
  return v.optional(v.pipe(v.nullable(schema), nullAsUndefined))
}

export const text: Schema<string> = v.pipe(
  v.custom<string | number | boolean>(
    (value) => typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value),
    'must be a string',
  ),
  v.transform(String),
)

export const flag: Optional<boolean> = optional(
  v.pipe(
    v.custom<boolean | string>(
      (value) =>
        typeof value === 'boolean' || (typeof value === 'string' && /^(true|false)$/i.test(value)),
      'must be true or false',
    ),
    v.transform((value) => String(value).toLowerCase() === 'true'),
  ),
)

export const number: Optional<number> = optional(
  v.pipe(
    v.custom<number | string>(
      (value) => Number.isFinite(value) || (typeof value === 'string' && /^-?\d+$/.test(value)),
      'must be a number',
    ),
    v.transform(Number),
  ),
)

export const list = <T>(item: Schema<T>): Optional<T[]> => optional(v.array(item, 'must be a list'))

/** Accepts only a plain object. valibot's `object` also accepts an array, or a YAML date or set. */
const plainObject = v.custom<Record<string, unknown>>(
  (value) => isObject(value) && Object.getPrototypeOf(value) === Object.prototype,
  'must be an object',
)

/**
 * An optional object with any keys, whose values match `item`. `v.record` is not used because it
 * drops the keys `constructor` and `prototype`, and both are valid client ids.
 */
export function map<T>(item: Schema<T>): Optional<Record<string, T>> {
  return optional(
    v.pipe(
      plainObject,
      v.transform((value) => new Map(Object.entries(value))),
      v.map(v.string(), item),
      v.transform((entries) => Object.fromEntries(entries)),
    ),
  )
}

/** An object with the fields of `shape`. Any other fields are dropped. */
export function object<T extends v.ObjectEntries>(
  shape: T,
): Schema<v.InferOutput<v.ObjectSchema<T, undefined>>> {
  type Output = v.InferOutput<v.ObjectSchema<T, undefined>>
  return v.pipe(
    plainObject,
    v.object(shape, 'is missing') as v.GenericSchema<Record<string, unknown>, Output>,
  )
}
