// Converts a protocol mapper's values to a claim and writes it into a token, as Keycloak does.
import { isObject, type Json } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { MapperJson } from './representation.js'

export type MapperConfig = NonNullable<MapperJson['config']>

/** Keycloak sets these claims itself, and mappers cannot override them. */
const RESERVED_CLAIMS = ['jti', 'typ', 'iat', 'exp', 'iss', 'scope', 'nonce', 'session_state']
/** A mapper may set these claims, but only to a string. */
const STRING_CLAIMS = ['sub', 'azp', 'acr']

/**
 * Returns a parser for a signed Java integer. `bits` excludes the sign bit. Adding 0.5 makes the
 * range symmetric, so that -2^bits is accepted and 2^bits is not.
 */
const integerParser = (bits: number) => (text: string) =>
  /^[+-]?\d+$/.test(text) && Math.abs(Number(text) + 0.5) < 2 ** bits ? Number(text) : null

/** Keyed by a mapper's `jsonType.label`. A value that cannot be converted becomes `null`. */
const CONVERSIONS = new Map<string | undefined, (text: string) => unknown>([
  ['boolean', (text) => text.toLowerCase() === 'true'],
  ['int', integerParser(31)],
  ['long', integerParser(63)],
  [
    'JSON',
    (text) => {
      try {
        return JSON.parse(text) as unknown
      } catch {
        return null
      }
    },
  ],
])

export const isMultivalued = (config: MapperConfig): boolean => config.multivalued === 'true'

/**
 * Converts values to the mapper's JSON type. Only a mapper with "Multivalued" on uses more than the
 * first value. Returns `undefined` if there is no claim to write.
 */
export function toClaimValue(
  values: string | readonly string[] | undefined,
  config: MapperConfig,
): unknown {
  const convert = CONVERSIONS.get(config['jsonType.label']) ?? String
  const [first] = toList(values)
  if (first === undefined) return undefined
  return Array.isArray(values) && isMultivalued(config)
    ? values.map((text: string) => convert(text))
    : (convert(first) ?? undefined)
}

/**
 * Deduplicates values and sorts them in the iteration order of a Java HashSet. The order matters
 * because a mapper with "Multivalued" off writes only the first value. Keycloak may order values in
 * the same bucket differently.
 */
export function inHashSetOrder(values: Iterable<string>): string[] {
  const distinct = [...new Set(values)]
  if (distinct.length < 2) return distinct
  // A HashSet starts with 16 buckets, and doubles their number when it is more than 75% full.
  const bucketCount = 2 ** Math.max(4, Math.ceil(Math.log2(distinct.length / 0.75)))
  // This is Java's `String.hashCode`, followed by the bit spreading of `HashMap`.
  const bucketOf = (text: string): number => {
    let hash = 0
    for (let index = 0; index < text.length; index++) {
      hash = (Math.imul(hash, 31) + text.charCodeAt(index)) | 0
    }
    return (hash ^ (hash >>> 16)) & (bucketCount - 1)
  }
  return distinct.sort((a, b) => bucketOf(a) - bucketOf(b))
}

/** Splits a claim name into the path of a nested claim. A backslash escapes a dot. */
export const claimPathOf = (claimName: string): string[] =>
  claimName.includes('\\')
    ? claimName.split(/(?<!\\)\./).map((name) => name.replaceAll('\\.', '.'))
    : claimName.split('.')

/**
 * Writes a claim, unless `value` is `undefined` or Keycloak does not let a mapper set that claim.
 * By default, `value` replaces what another mapper has written. With `merge`, both are kept.
 */
export function setClaim(
  claims: Json,
  claimName: string | undefined,
  value: unknown,
  { merge = false } = {},
): void {
  if (!claimName || value === undefined) return
  const path = claimPathOf(claimName)
  const [topLevelName = ''] = path
  const hasFixedType = STRING_CLAIMS.includes(topLevelName) || topLevelName === 'aud'
  if (RESERVED_CLAIMS.includes(topLevelName) || (hasFixedType && path.length > 1)) return
  if (hasFixedType) {
    const strings = toList(value).map(String)
    claims[topLevelName] = topLevelName === 'aud' ? strings : strings.join()
    return
  }
  const leafName = path.pop() ?? ''
  let parent = claims
  for (const name of path) {
    if (!Object.hasOwn(parent, name) || !isObject(parent[name])) setProperty(parent, name, {})
    parent = parent[name] as Json
  }
  setProperty(
    parent,
    leafName,
    merge && Object.hasOwn(parent, leafName)
      ? [...new Set([...toList(parent[leafName]), ...toList(value)])]
      : value,
  )
}

/** Sets an own property, even `__proto__`, where a plain assignment would change the prototype. */
function setProperty(parent: Json, name: string, value: unknown): void {
  if (name === '__proto__') {
    Object.defineProperty(parent, name, {
      value,
      enumerable: true,
      writable: true,
      configurable: true,
    })
  } else parent[name] = value
}
