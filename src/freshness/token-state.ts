import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Principal } from '../principal.js'
import type { Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'

/**
 * The result of one query to Keycloak about a token, with what is needed to check its freshness.
 */
export interface CachedResult<T> {
  readonly value: T
  /** The token's user. It is stored here because a lightweight token may have no `sub` claim. */
  readonly subject: unknown
  /** Keys of further events that invalidate the result, in addition to events about the token. */
  readonly eventTargets: readonly string[]
  /** Whether the result stays valid past `expiresAtMs`, as long as the watch is trusted. */
  readonly lastsUntilEvent: boolean
  /** The time when the call was sent, plus `cacheSeconds`. */
  readonly expiresAtMs: number
  /** The latest generation of the watch (see `Invalidations`) in which the result was valid. */
  generation: number
  /**
   * `keys` identifies the realm that was called, and `clientId` the client that called it. Both
   * must still match, because a tenant can be evicted and return with a new watch, and its options
   * can change.
   */
  readonly keys: KeySet
  readonly clientId: string | undefined
}

/** The response's difference from the token's claims (see `encodeDiff`), or the token's refusal. */
export type IntrospectionResult = string | Refusal

export interface PermissionResult {
  readonly resource: string
  readonly scope: string | undefined
  /** `undefined` if the permission is granted. */
  readonly refusal: Refusal | undefined
}

/**
 * Values memoized on a cached token, so that later requests do not have to build cache keys. Every
 * field can be recomputed.
 */
export interface TokenState {
  /** The token's SHA-256 hash, which is the prefix of its keys in a `ResultCache`. */
  digest: string | undefined
  /** The generation of the watch for which `needsRecheck` was computed. */
  checkedGeneration: number | undefined
  needsRecheck: boolean
  introspection:
    | {
        readonly result: CachedResult<IntrospectionResult>
        readonly principal: Principal | Refusal
      }
    | undefined
  recentPermissions: ReadonlyArray<CachedResult<PermissionResult>> | undefined
}

export function stateOf(token: VerifiedToken): TokenState {
  token.freshness ??= {
    digest: undefined,
    checkedGeneration: undefined,
    needsRecheck: true,
    introspection: undefined,
    recentPermissions: undefined,
  } satisfies TokenState
  return token.freshness as TokenState
}
