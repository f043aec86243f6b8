// The types of cached results from Keycloak, and the state that is attached to a verified token.
import { hash } from 'node:crypto'
import type { KeySet } from '../keycloak/keys/key-set.js'
import type { Actor, Principal } from '../principal.js'
import type { Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'

/**
 * The result of one query to Keycloak about a token, with what is needed to check its freshness.
 */
export interface CachedResult<T> {
  readonly value: T
  /** The token's user. It is stored here because a lightweight token may have no `sub` claim. */
  readonly subject: unknown
  /**
   * Events about the token always invalidate the result. Each marker in this list, such as
   * `ALL_PERMISSIONS`, names another kind of event that invalidates the result (see
   * watch/affected-tokens.ts).
   */
  readonly eventTargets: readonly string[]
  /** Whether the result stays valid past `expiresAtMs`, as long as the watch misses no events. */
  readonly lastsUntilEvent: boolean
  /** The time when the call was sent, plus `introspection.cacheSeconds`. */
  readonly expiresAtMs: number
  /** The latest generation in which the result was valid. */
  generation: number
  /**
   * `keySet` (the realm's signing keys) identifies the realm that was called. `clientId` is the
   * client that made the call. The result is used only while both match the token's realm. They can
   * change for a tenant: an evicted tenant returns with a new key set and a new watch, and a
   * tenant's options can change.
   */
  readonly keySet: KeySet
  readonly clientId: string | undefined
}

/**
 * A string is the introspection response, encoded by `encodeDiff` as its difference from the
 * token's claims. A refusal means that the token was not accepted.
 */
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
  /** The token's SHA-256 hash, which is the prefix of its cache keys in a `ResultCache`. */
  digest: string | undefined
  /** The generation of the watch for which `needsRecheck` was computed. */
  checkedGeneration: number | undefined
  /** Whether an event has made the token's claims unreliable, so that introspection is needed. */
  needsRecheck: boolean
  /** The latest introspection result, with the principal that was built from it. */
  introspection:
    | {
        readonly result: CachedResult<IntrospectionResult>
        readonly principal: Principal | Refusal
      }
    | undefined
  /** What any introspection has said of impersonation, which never changes. `null` means nobody. */
  actor: Actor | null | undefined
  recentPermissions: ReadonlyArray<CachedResult<PermissionResult>> | undefined
}

/** Returns the token's state, and creates it on first use. */
export function stateOf(token: VerifiedToken): TokenState {
  token.freshness ??= {
    digest: undefined,
    checkedGeneration: undefined,
    needsRecheck: true,
    introspection: undefined,
    actor: undefined,
    recentPermissions: undefined,
  } satisfies TokenState
  return token.freshness as TokenState
}

export const digestOf = (token: VerifiedToken): string =>
  (stateOf(token).digest ??= hash('sha256', token.text, 'base64'))

/** Returns whoever is known to be impersonating the caller, also if only an earlier request found out. */
export const knownActorOf = ({
  token,
  principal,
}: {
  token: VerifiedToken
  principal: Principal
}): Actor | undefined =>
  principal.actor ?? (token.freshness as TokenState | undefined)?.actor ?? undefined
