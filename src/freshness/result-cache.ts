import { hash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { cacheMsOf } from '../keycloak/options.js'
import { userOf, type Scheduler, type Send } from '../keycloak/scheduler/scheduler.js'
import { SingleFlight, type Demand, type SharedCall } from '../keycloak/scheduler/shared-call.js'
import type { Waiter } from '../keycloak/scheduler/waiter.js'
import { Refusal } from '../refusal.js'
import type { VerifiedToken } from '../token/verified-token.js'
import { stateOf, type CachedResult } from './token-state.js'
import type { WatchManager } from './watch/watch-manager.js'

/** What an entry takes beside its key and its value. */
const ENTRY_BYTES = 250
export const REFUSAL_BYTES = 1000

export interface Loaded<T> extends Pick<
  CachedResult<T>,
  'value' | 'subject' | 'eventKeys' | 'lastsUntilEvent'
> {
  /** About how much memory the value takes; `undefined` if it is not worth caching. */
  readonly bytes: number | undefined
}

/** Something to ask Keycloak about a token. */
export interface Query<T> {
  /** Tells it from other questions about the same token. */
  readonly key: string
  /** Whom the calls count against. Default: the user whom the token names. */
  readonly user?: string
  /** Returns the answer, or a 503, which is never cached. It must not refer to a request, since it can outlive one. */
  readonly load: (send: Send) => Promise<Loaded<T> | Refusal>
}

/** Caches Keycloak's answers by the token's hash, so that they outlive the token's place in the token cache. */
export class ResultCache<T> {
  readonly #watches: WatchManager
  readonly #scheduler: Scheduler
  readonly #answers: LRUCache<string, CachedResult<T>> | undefined
  readonly #calls = new SingleFlight<CachedResult<T> | Refusal>()

  constructor(watches: WatchManager, scheduler: Scheduler, maxBytes: number) {
    this.#watches = watches
    this.#scheduler = scheduler
    this.#answers = maxBytes > 0 ? new LRUCache({ maxSize: maxBytes }) : undefined
  }

  /** The one rule for whether an answer may be used: no event has invalidated it, and it has not expired at `atMs`. */
  isFresh(answer: CachedResult<T>, { realm, claims }: VerifiedToken, atMs?: number): boolean {
    if (answer.keys !== realm.keys || answer.clientId !== realm.options.introspection?.clientId)
      return false
    const watch = this.#watches.of(realm)
    const isTrusted = watch?.isTrusted() === true
    if (watch && answer.generation !== watch.generation) {
      if (watch.lastInvalidationOf(claims, answer.subject, answer.eventKeys) > answer.generation)
        return false
      answer.generation = watch.generation
    }
    return (isTrusted && answer.lastsUntilEvent) || (atMs ?? Date.now()) < answer.expiresAtMs
  }

  get(token: VerifiedToken, key: string): CachedResult<T> | undefined {
    const answer = this.#answers?.get(cacheKeyOf(token, key))
    return answer && this.isFresh(answer, token) ? answer : undefined
  }

  /** Asks Keycloak, whatever is cached. Concurrent requests share the call. */
  async fetch(
    token: VerifiedToken,
    question: Query<T>,
    waiter: Waiter,
  ): Promise<CachedResult<T> | Refusal> {
    // With `cacheSeconds: 0`, a call that is sent in this very millisecond still counts.
    const beforeArrivalMs = Date.now() - 1
    const answer = await (waiter.refusal ?? this.#sharedCall(token, question).join(waiter))
    if (answer instanceof Refusal || this.isFresh(answer, token, beforeArrivalMs)) return answer
    // The first call may have been sent before this request arrived. The second is sent after, so its answer is final.
    return waiter.refusal ?? this.#sharedCall(token, question).join(waiter)
  }

  #sharedCall(token: VerifiedToken, question: Query<T>): SharedCall<CachedResult<T> | Refusal> {
    const key = cacheKeyOf(token, question.key)
    return this.#calls.callFor(key, (demand) => this.#load(key, token, question, demand))
  }

  async #load(
    key: string,
    { realm, claims }: VerifiedToken,
    question: Query<T>,
    demand: Demand,
  ): Promise<CachedResult<T> | Refusal> {
    const owner = { realm, user: question.user ?? userOf(claims), topic: question.key, demand }
    let sent: { generation: number; atMs: number } | undefined
    const loaded = await question.load((attempt) =>
      this.#scheduler.send(owner, (signal) => {
        sent ??= { generation: this.#watches.of(realm)?.generation ?? 0, atMs: Date.now() }
        return attempt(signal)
      }),
    )
    if (loaded instanceof Refusal) return loaded
    const { value, subject, eventKeys, lastsUntilEvent, bytes } = loaded
    const { generation = 0, atMs = 0 } = sent ?? {}
    const [expiresAtMs, clientId] = [
      atMs + cacheMsOf(realm.options),
      realm.options.introspection?.clientId,
    ]
    const answer = {
      value,
      subject,
      eventKeys,
      lastsUntilEvent,
      expiresAtMs,
      generation,
      keys: realm.keys,
      clientId,
    }
    if (bytes !== undefined)
      this.#answers?.set(key, answer, { size: ENTRY_BYTES + key.length + bytes })
    return answer
  }
}

const cacheKeyOf = (token: VerifiedToken, key: string): string =>
  (stateOf(token).digest ??= hash('sha256', token.text, 'base64')) + key
