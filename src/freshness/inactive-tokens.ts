// Remembers the tokens that Keycloak has called inactive. This refuses nobody: it only keeps a
// token that was exchanged for one of them from being served from the cache.
import { LRUCache } from 'lru-cache'
import type { Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { digestOf } from './token-state.js'

const MAX_TOKENS = 20_000

let digests: LRUCache<string, true> | undefined

export function noteIfInactive(token: VerifiedToken, { code }: Refusal): void {
  if (code !== 'token_inactive') return
  digests ??= new LRUCache({ max: MAX_TOKENS })
  digests.set(digestOf(token), true)
}

export const wasInactive = (token: VerifiedToken): boolean => digests?.get(digestOf(token)) === true
