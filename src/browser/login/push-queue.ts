import { FairQueue } from '../../keycloak/scheduler/fair-queue.js'
import { Refusal } from '../../refusal.js'

/** A quarter of a realm's concurrent calls. */
const MAX_IN_FLIGHT = 4
const MAX_QUEUED = 1000
const MAX_PAUSE_MS = 30_000

interface QueuedPush {
  /** The client's IP address. */
  readonly user: string
  readonly start: () => void
  readonly reject: (refusal: Refusal) => void
}

const pausedRefusal = (): Refusal =>
  new Refusal('issuer_unavailable', {
    actual: 'Keycloak, or a proxy in front of it, has asked for a pause in pushed sign-ins',
    hint: 'Someone may be flooding /auth/login. Put a rate limit in front of it.',
  })

/**
 * Limits pushed authorization requests before they reach the scheduler. Anyone can start a sign-in,
 * from any number of addresses, so all of them together get only a few of the realm's calls. The
 * addresses take turns, so that a flood from one does not keep the others from signing in.
 */
export class PushQueue {
  readonly #queue = new FairQueue<QueuedPush>()
  #inFlight = 0
  #pausedUntilMs = 0

  async run<T>(ip: string, push: () => Promise<T>): Promise<T> {
    await new Promise<void>((start, reject) => {
      this.#queue.add({ user: ip, start, reject }, false)
      this.#dropOverflow()
      this.#startNext()
    })
    try {
      if (performance.now() < this.#pausedUntilMs) throw pausedRefusal()
      return await push()
    } finally {
      this.#inFlight--
      this.#queue.release(ip)
      this.#startNext()
    }
  }

  /** Refuses sign-ins for as long as a `Retry-After` header has asked. */
  pause(durationMs: number): void {
    this.#pausedUntilMs = performance.now() + Math.min(durationMs, MAX_PAUSE_MS)
  }

  #startNext(): void {
    const next = this.#inFlight < MAX_IN_FLIGHT ? this.#queue.take(false, () => true) : undefined
    if (!next) return
    this.#inFlight++
    next.start()
  }

  /** Drops the oldest sign-in of the busiest address. */
  #dropOverflow(): void {
    const dropped = this.#queue.size > MAX_QUEUED ? this.#queue.nextToDrop() : undefined
    if (!dropped) return
    this.#queue.remove(dropped)
    dropped.reject(
      new Refusal('issuer_unavailable', {
        actual: `${MAX_QUEUED} sign-ins are waiting to be pushed to Keycloak`,
        hint: 'Someone may be flooding /auth/login. Put a rate limit in front of it.',
      }),
    )
  }
}
