// How Keycloak turns what a mapper finds into a claim.
import { isObject, type Json } from '../lib/json.js'
import { toList } from '../lib/list.js'
import type { MapperJson } from './representation.js'

export type Config = NonNullable<MapperJson['config']>

/** Keycloak sets these itself. */
const FIXED_CLAIMS = ['jti', 'typ', 'iat', 'exp', 'iss', 'scope', 'nonce', 'session_state']
const TEXT_CLAIMS = ['sub', 'azp', 'acr']

const wholeNumber = (bits: number) => (text: string) =>
  /^[+-]?\d+$/.test(text) && Math.abs(Number(text) + 0.5) < 2 ** bits ? Number(text) : null

/** By `jsonType.label`. A value that does not convert is `null`. */
const CONVERSIONS = new Map<string | undefined, (text: string) => unknown>([
  ['boolean', (text) => text.toLowerCase() === 'true'],
  ['int', wholeNumber(31)],
  ['long', wholeNumber(63)],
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

export const isMultivalued = (config: Config): boolean => config.multivalued === 'true'

/** Of a list, only the first counts unless the mapper is multivalued. */
export function converted(found: string | readonly string[] | undefined, config: Config): unknown {
  const convert = CONVERSIONS.get(config['jsonType.label']) ?? String
  const [first] = toList(found)
  if (first === undefined) return undefined
  return Array.isArray(found) && isMultivalued(config)
    ? found.map((text: string) => convert(text))
    : (convert(first) ?? undefined)
}

/** The order of a Java HashSet, which decides which value is the first. Two in one bucket may come the other way round. */
export function inHashOrder(texts: Iterable<string>): string[] {
  const distinct = [...new Set(texts)]
  if (distinct.length < 2) return distinct
  const buckets = 2 ** Math.max(4, Math.ceil(Math.log2(distinct.length / 0.75)))
  const bucketOf = (text: string): number => {
    let hash = 0
    for (let at = 0; at < text.length; at++) hash = (Math.imul(hash, 31) + text.charCodeAt(at)) | 0
    return (hash ^ (hash >>> 16)) & (buckets - 1)
  }
  return distinct.sort((one, other) => bucketOf(one) - bucketOf(other))
}

/** Dots nest, unless a backslash comes first. */
export const pathOf = (claimName: string): string[] =>
  claimName.includes('\\')
    ? claimName.split(/(?<!\\)\./).map((name) => name.replaceAll('\\.', '.'))
    : claimName.split('.')

/** With `adds`, a value joins what another mapper has put there. */
export function setClaim(
  claims: Json,
  claimName: string | undefined,
  value: unknown,
  adds = false,
): void {
  if (!claimName || value === undefined) return
  const path = pathOf(claimName)
  const [top = ''] = path
  const isOwnField = TEXT_CLAIMS.includes(top) || top === 'aud'
  if (FIXED_CLAIMS.includes(top) || (isOwnField && path.length > 1)) return
  if (isOwnField)
    return void (claims[top] =
      top === 'aud' ? toList(value).map(String) : toList(value).map(String).join())
  const last = path.pop() ?? ''
  let parent = claims
  for (const name of path) {
    if (!Object.hasOwn(parent, name) || !isObject(parent[name])) define(parent, name, {})
    parent = parent[name] as Json
  }
  define(
    parent,
    last,
    adds && Object.hasOwn(parent, last)
      ? [...new Set([...toList(parent[last]), ...toList(value)])]
      : value,
  )
}

/** A claim may be called `__proto__`. */
function define(parent: Json, name: string, value: unknown): void {
  if (name === '__proto__')
    Object.defineProperty(parent, name, {
      value,
      enumerable: true,
      writable: true,
      configurable: true,
    })
  else parent[name] = value
}
