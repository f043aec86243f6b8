import {
  BrokenCircuitError,
  circuitBreaker,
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
const FAILURE_RATE = { threshold: 0.75, size: 16 }
const OPEN_MS = { initialDelay: 200, maxDelay: 2000, generator: halfJitterGenerator }
const MAX_RETRY_AFTER_MS = 30_000

interface Breaker {
  readonly policy: CircuitBreakerPolicy
  /** The users whose last call got a 500 or timed out. */
  readonly failingUsers: LRUCache<string, true>
  lastError: unknown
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
      return await breaker.policy.execute(() => sendAndClassify(breaker, call, send))
    } catch (thrown) {
      if (thrown instanceof BrokenCircuitError) throw this.#unsent(breaker.lastError)
      const error = thrown instanceof Failure ? thrown.cause : thrown
      if (error instanceof StatusError && isOutage(error) && error.retryAfterMs > 0) {
        const untilMs = performance.now() + Math.min(error.retryAfterMs, MAX_RETRY_AFTER_MS)
        this.#retryAfter.set(stopped, { untilMs, error })
      }
      throw error
    }
  }

  #breakerOf(kind: CallKind): Breaker {
    const breaker = this.#breakers.get(kind) ?? {
      policy: circuitBreaker(
        handleWhen((error) => error instanceof Failure),
        { breaker: new CountBreaker(FAILURE_RATE), halfOpenAfter: new ExponentialBackoff(OPEN_MS) },
      ),
      failingUsers: new LRUCache({ max: FAILURE_RATE.size }),
      lastError: undefined,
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
 * A few users must not open the breaker for all. So a 500 or a timeout, which a user's own data can
 * cause, counts once for each user. The 500 of a broken policy never counts.
 */
async function sendAndClassify<T>(
  breaker: Breaker,
  { user, kind }: Call,
  send: () => Promise<T>,
): Promise<T> {
  try {
    const result = await send()
    breaker.failingUsers.delete(user)
    return result
  } catch (error) {
    if (!isOutage(error)) throw error
    if (isInternalError(error) && kind === 'permission') throw error
    if (isInternalError(error) || error instanceof TimeoutError) {
      if (breaker.failingUsers.get(user)) throw error
      breaker.failingUsers.set(user, true)
    }
    breaker.lastError = error
    throw new Failure(undefined, { cause: error })
  }
}
