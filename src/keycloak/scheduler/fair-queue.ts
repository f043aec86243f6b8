import PQueue from 'p-queue'
import { unsentError, type Call } from './call.js'
import { MAX_WAIT_IN_TIMEOUTS } from './deadline.js'

/** This many calls of a user have the same priority, since one request may need several. */
const CALLS_PER_TURN = 4
/** More than one, so that a backlog shrinks while calls keep arriving. */
const DROPS_PER_ARRIVAL = 2
const OVERLOAD_HINT =
  'Calls arrive faster than Keycloak responds. Check the load on Keycloak, and find out which requests cause the calls. If Keycloak is idle but far away, raise introspection.concurrency.'

/** Several queues can share one object, and so one limit on their memory. */
export interface QueueLimits {
  readonly timeoutSeconds: number
  /** How many more calls may wait. */
  freePlaces: number
}

interface Waiting {
  readonly sinceMs: number
  readonly drop: (reason: string) => void
}

interface User {
  /** The calls that are waiting or in flight. */
  count: number
  readonly waiting: Set<Waiting>
}

/**
 * Limits the calls in flight, and serves the users with the fewest calls first.
 *
 * Under overload, the request behind the oldest call gives up before its response arrives. So the
 * newest calls then go first, and those that cannot be served in time are dropped.
 */
export class FairQueue {
  readonly #url: string
  readonly #limits: QueueLimits
  readonly #hint: string
  readonly #queue = new PQueue({ concurrency: 1 })
  readonly #users = new Map<string, User>()
  /** Oldest first. */
  readonly #waiting = new Set<Waiting>()
  #busiest: User | undefined
  /** A moving average of the time that a call holds its slot. */
  #latencyMs: number | undefined
  #overloadedUntilMs = 0

  constructor(url: string, limits: QueueLimits, hint = OVERLOAD_HINT) {
    this.#url = url
    this.#limits = limits
    this.#hint = hint
  }

  get concurrency(): number {
    return this.#queue.concurrency
  }

  set concurrency(value: number) {
    this.#queue.concurrency = value
  }

  async add<T>(
    call: Pick<Call, 'user' | 'isUrgent' | 'demand'>,
    send: () => Promise<T>,
  ): Promise<T> {
    const user = this.#users.get(call.user) ?? { count: 0, waiting: new Set() }
    this.#users.set(call.user, user)
    const { signal, leave } = this.#enter(user, call.demand?.signal)
    this.#shedLoad()
    // Within one turn, urgent calls go first, and under overload the newest. The time is scaled
    // to below 0.9 for that.
    const isOverloaded = performance.now() < this.#overloadedUntilMs
    const fraction = call.isUrgent ? 0.9 : isOverloaded ? Date.now() / 1e14 : 0
    const priority = fraction - Math.floor(user.count++ / CALLS_PER_TURN)
    try {
      return await this.#queue.add(() => (leave(), this.#timed(send)), { priority, signal })
    } finally {
      if (--user.count === 0) this.#users.delete(call.user)
    }
  }

  /**
   * Records a waiting call. Its signal can abort only until `leave` is called, because p-queue
   * would also reject a call in flight, and free its slot.
   */
  #enter(
    user: User,
    abandoned: AbortSignal | undefined,
  ): { signal: AbortSignal; leave: () => void } {
    const controller = new AbortController()
    const onAbandoned = (): void => waiting.drop('no request is waiting for the response')
    const leave = (): void => {
      abandoned?.removeEventListener('abort', onAbandoned)
      user.waiting.delete(waiting)
      this.#waiting.delete(waiting)
      this.#limits.freePlaces++
    }
    const waiting: Waiting = {
      sinceMs: performance.now(),
      drop: (reason) => {
        if (this.#hasWaitedLong(waiting)) {
          this.#overloadedUntilMs = performance.now() + this.#limits.timeoutSeconds * 1000
        }
        leave()
        controller.abort(unsentError(this.#url, reason, this.#hint))
      },
    }
    this.#limits.freePlaces--
    this.#waiting.add(waiting)
    if (user.waiting.add(waiting).size > (this.#busiest?.waiting.size ?? 0)) this.#busiest = user
    if (abandoned?.aborted) onAbandoned()
    else abandoned?.addEventListener('abort', onAbandoned)
    return { signal: controller.signal, leave }
  }

  async #timed<T>(send: () => Promise<T>): Promise<T> {
    const startMs = performance.now()
    try {
      return await send()
    } finally {
      // The process may have been frozen meanwhile.
      const ms = Math.min(performance.now() - startMs, this.#limits.timeoutSeconds * 1000)
      this.#latencyMs = (this.#latencyMs ?? ms) * 0.8 + ms * 0.2
    }
  }

  /** Drops the oldest calls, from the busiest user if there is one. */
  #shedLoad(): void {
    const maxWaitMs = this.#limits.timeoutSeconds * 1000 * MAX_WAIT_IN_TIMEOUTS
    for (let drops = 0; drops < DROPS_PER_ARRIVAL; drops++) {
      const { size } = this.#waiting
      const ofBusiest = this.#busiest?.waiting
      const [oldest] = ofBusiest && ofBusiest.size > CALLS_PER_TURN ? ofBusiest : this.#waiting
      if (!oldest) return
      // A short queue is spared, because other queues have used up the places.
      const isFull = this.#limits.freePlaces < 0 && size > CALLS_PER_TURN
      const backlogMs = (size * (this.#latencyMs ?? 0)) / this.concurrency
      if (!isFull && !(backlogMs > maxWaitMs && this.#hasWaitedLong(oldest))) return
      oldest.drop(`${size} calls are queued`)
    }
  }

  /** A burst of calls, or one slow response, is not yet an overload. */
  #hasWaitedLong({ sinceMs }: Waiting): boolean {
    return performance.now() - sinceMs >= (this.#limits.timeoutSeconds * 1000) / 3
  }
}
