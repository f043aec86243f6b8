import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Principal } from '../principal.js'
import type { Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'

/** What Keycloak has said about one token. */
export interface CachedResult<T> {
  readonly value: T
  /** The token's user, whom a lightweight token does not name itself. */
  readonly subject: unknown
  /** The keys of the events that invalidate it, beside those about its token. */
  readonly eventKeys: readonly string[]
  /** Whether it outlasts `cacheSeconds` while the watch is trusted. */
  readonly lastsUntilEvent: boolean
  /** When `cacheSeconds` are over, counted from when the call was sent. */
  readonly expiresAtMs: number
  /** The watch's generation up to which it is known to be valid. */
  generation: number
  /** Who answered, and whom. A tenant can be dropped and come back with a new watch, and its options can change. */
  readonly keys: KeySet
  readonly clientId: string | undefined
}

/** The introspection response as the JSON of its difference from the token's claims, or why the token is refused. */
export type IntrospectionResult = string | Refusal

export interface PermissionResult {
  readonly resource: string
  readonly scope: string | undefined
  /** `undefined` if it is granted. */
  readonly refusal: Refusal | undefined
}

/** Shortcuts that are kept on a cached token, so that its next request builds no key. All of it can be worked out again. */
export interface TokenState {
  digest: string | undefined
  /** The watch's generation for which `needsRecheck` was worked out. */
  checkedGeneration: number | undefined
  needsRecheck: boolean
  introspection:
    | {
        readonly answer: CachedResult<IntrospectionResult>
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
