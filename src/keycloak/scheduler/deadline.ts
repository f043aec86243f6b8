import { setMaxListeners } from 'node:events'
import { Refusal } from '../../refusal.js'

/** How long one check of access may wait, over all its calls, as a multiple of `timeoutSeconds`. */
export const MAX_WAIT_IN_TIMEOUTS = 5

export interface Deadline {
  /**
   * Aborts with a 503 refusal when the time is up or the client has gone. The time counts from the
   * first read, so read it only in order to wait. Most checks never do, and so create no signal.
   */
  readonly signal: AbortSignal
}

type SignalGetter = () => AbortSignal | undefined

/** Runs `work` with a deadline. `disconnected` returns the signal that the client has gone. */
export async function withDeadline<T>(
  timeoutSeconds: number,
  work: (deadline: Deadline) => Promise<T>,
  disconnected?: SignalGetter,
): Promise<T> {
  const deadline = new LazyDeadline(timeoutSeconds, disconnected)
  try {
    return await work(deadline)
  } finally {
    deadline.stop?.()
  }
}

class LazyDeadline implements Deadline {
  stop: (() => void) | undefined
  readonly #timeoutSeconds: number
  readonly #disconnected: SignalGetter | undefined
  #signal: AbortSignal | undefined

  constructor(timeoutSeconds: number, disconnected: SignalGetter | undefined) {
    this.#timeoutSeconds = timeoutSeconds
    this.#disconnected = disconnected
  }

  get signal(): AbortSignal {
    return (this.#signal ??= this.#start())
  }

  #start(): AbortSignal {
    const controller = new AbortController()
    // A route may wait for any number of permissions at once.
    setMaxListeners(0, controller.signal)
    const abort = (actual: string, hint?: string): void =>
      controller.abort(
        new Refusal('issuer_unavailable', { expected: 'a response from Keycloak', actual, hint }),
      )
    // It counts ticks, so that a freeze, however long, uses up only one.
    let ticks = 0
    const timer = setInterval(() => {
      if (++ticks < MAX_WAIT_IN_TIMEOUTS) return
      clearInterval(timer)
      abort(
        `none within ${this.#timeoutSeconds * MAX_WAIT_IN_TIMEOUTS} s`,
        'Keycloak is slow, too many calls to it are queued, or a check function has used up the time. Check the load on Keycloak.',
      )
    }, this.#timeoutSeconds * 1000)
    const disconnected = this.#disconnected?.()
    const onDisconnect = (): void => abort('a client that disconnected before the response arrived')
    if (disconnected?.aborted) onDisconnect()
    disconnected?.addEventListener('abort', onDisconnect)
    this.stop = () => {
      clearInterval(timer)
      disconnected?.removeEventListener('abort', onDisconnect)
    }
    return controller.signal
  }
}

/**
 * Waits for work that goes on regardless, and rejects with the signal's reason if that aborts first.
 * Unlike `Promise.race`, it leaves nothing of the waiting request attached to `promise`.
 */
export async function abortable<T>(promise: Promise<T>, signal: AbortSignal): Promise<T> {
  let onAbort!: () => void
  try {
    return await new Promise<T>((resolve, reject) => {
      promise.then(resolve, reject)
      onAbort = () => reject(signal.reason as Error)
      if (signal.aborted) onAbort()
      signal.addEventListener('abort', onAbort)
    })
  } finally {
    signal.removeEventListener('abort', onAbort)
  }
}
