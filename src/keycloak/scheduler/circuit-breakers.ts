import {
  BrokenCircuitError,
  circuitBreaker,
  CircuitState,
  CountBreaker,
  ExponentialBackoff,
  halfJitterGenerator,
  handleWhen,
  type CircuitBreakerPolicy,
} from 'cockatiel'
import { LRUCache } from 'lru-cache'
import { messageOf } from '../../lib/show.js'
import { TimeoutError } from '../../lib/timeout.js'
import { hintOf, isInternalError, isOutage, StatusError, type CallError } from '../transport.js'
import { unsentError, type Call, type CallKind } from './call.js'

/** A breaker opens when more than this share of the last calls have failed. */
const FAILURE_RATE = { threshold: 0.75, size: 16, minimumNumberOfCalls: 6 }
const OPEN_MS = { initialDelay: 200, maxDelay: 2000, generator: halfJitterGenerator }
/** cockatiel reads the wall clock, so a breaker would stay open if that clock were set back. */
const MAX_OPEN_MS = 2 * OPEN_MS.maxDelay
const MAX_RETRY_AFTER_MS = 30_000

interface Breaker {
  readonly policy: CircuitBreakerPolicy
  /** The users whose last call got a 500 or timed out. */
  readonly failingUsers: LRUCache<string, true>
  lastFailure?: { readonly error: unknown; readonly atMs: number }
}

/** Wraps an error that counts as a failure, since cockatiel cannot see which call threw it. */
class Failure extends Error {}

/** Stops one realm's calls while most of them fail, or for as long as `Retry-After` asks. */
export class CircuitBreakers {
  readonly #url: string
  readonly #breakers = new Map<CallKind, Breaker>()
  readonly #retryAfter = new Map<'realm' | 'strangers', { untilMs: number; error: unknown }>()

  constructor(url: string) {
    this.#url = url
  }

  async run<T>(call: Call, send: () => Promise<T>): Promise<T> {
    // Strangers can push sign-ins until they meet a rate limit, which must stop no other call.
    const stopped = call.kind === 'pushed sign-in' ? 'strangers' : 'realm'
    const retryAfter = this.#retryAfter.get(stopped)
    if (retryAfter && performance.now() < retryAfter.untilMs) throw this.#unsent(retryAfter.error)
    const breaker = this.#breakerOf(call.kind)
    try {
      // cockatiel would have the call wait for the test call, which may hang, and hold its slot.
      if (breaker.policy.state === CircuitState.HalfOpen) throw new BrokenCircuitError()
      const response = await breaker.policy.execute(() => sendAndClassify(breaker, call, send))
      if ('error' in response) throw response.error
      return response.result
    } catch (thrown) {
      if (thrown instanceof BrokenCircuitError) throw this.#unsent(breaker.lastFailure?.error)
      const error = thrown instanceof Failure ? thrown.cause : thrown
      if (error instanceof StatusError && isOutage(error) && error.retryAfterMs > 0) {
        const untilMs = performance.now() + Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS)
        this.#retryAfter.set(stopped, { untilMs, error })
      }
      throw error
    }
  }

  #breakerOf(kind: CallKind): Breaker {
    const existing = this.#breakers.get(kind)
    const isStuck =
      existing?.policy.state === CircuitState.Open &&
      performance.now() - (existing.lastFailure?.atMs ?? 0) > MAX_OPEN_MS
    if (existing && !isStuck) return existing
    const breaker: Breaker = {
      policy: circuitBreaker(
        handleWhen((error) => error instanceof Failure),
        { breaker: new CountBreaker(FAILURE_RATE), halfOpenAfter: new ExponentialBackoff(OPEN_MS) },
      ),
      failingUsers: new LRUCache({ max: FAILURE_RATE.size }),
    }
    this.#breakers.set(kind, breaker)
    return breaker
  }

  #unsent(cause: unknown): CallError {
    const hint = hintOf(cause) ?? 'Check that Keycloak is running.'
    return unsentError(this.#url, `the last call failed (${messageOf(cause)})`, hint)
  }
}

/**
 * An error response, such as a denial, is returned, so that it counts as a success.
 *
 * A few users must not open the breaker for all. So a 500 or a timeout, which a user's own data can
 * cause, counts once for each user. The 500 of a broken policy never counts.
 */
async function sendAndClassify<T>(
  breaker: Breaker,
  { user, kind }: Call,
  send: () => Promise<T>,
): Promise<{ result: T } | { error: StatusError }> {
  try {
    const result = await send()
    breaker.failingUsers.delete(user)
    return { result }
  } catch (error) {
    if (error instanceof StatusError && !isOutage(error)) return { error }
    if (!isOutage(error) || (isInternalError(error) && kind === 'permission')) throw error
    if (kind !== 'service token' && (isInternalError(error) || error instanceof TimeoutError)) {
      if (breaker.failingUsers.get(user)) throw error
      breaker.failingUsers.set(user, true)
    }
    breaker.lastFailure = { error, atMs: performance.now() }
    throw new Failure(undefined, { cause: error })
  }
}
