import type { FastifyInstance } from 'fastify'
import { withTimeout } from '../lib/timeout.js'

/**
 * The share of Fastify's `pluginTimeout` that a `preClose` hook may use before Fastify fails it.
 */
const PRE_CLOSE_SHARE = 0.8

/**
 * Tracks work that outlives its request, such as a refresh whose new token must reach the store, so
 * that `app.close()` can wait for it.
 */
export class BackgroundWork {
  readonly #pending = new Set<Promise<unknown>>()
  /** The functions that end the current calls of `sleep`. */
  readonly #wakers = new Set<() => void>()
  #isClosing = false

  /** Makes `app.close()` wait for the tracked work, for at most `maxWaitSeconds`. */
  constructor(app: FastifyInstance, maxWaitSeconds: number) {
    const { pluginTimeout = 0 } = app.initialConfig
    const preCloseSeconds =
      pluginTimeout > 0
        ? Math.min(maxWaitSeconds, (pluginTimeout / 1000) * PRE_CLOSE_SHARE)
        : maxWaitSeconds
    let secondsLeft = maxWaitSeconds
    // `preClose` runs before any `onClose` hook can disconnect the app's Redis client.
    app.addHook('preClose', async () => {
      if (!(await this.#drain(preCloseSeconds))) secondsLeft -= preCloseSeconds
    })
    // Requests that were still running may have started more work.
    app.addHook('onClose', async () => {
      if (await this.#drain(secondsLeft)) return
      app.log.warn(
        { unfinished: this.#pending.size },
        'realmgate/browser: closing before all refreshes and sign-outs have finished',
      )
    })
  }

  get isClosing(): boolean {
    return this.#isClosing
  }

  /** Returns `work`. A rejection is left to the caller, who may ignore it. */
  track<T>(work: Promise<T>): Promise<T> {
    const untrack = (): void => void this.#pending.delete(work)
    this.#pending.add(work)
    work.then(untrack, untrack)
    return work
  }

  /** Waits for `ms`, or until the app starts to close. It does not keep the process alive. */
  async sleep(ms: number): Promise<void> {
    if (this.#isClosing) return
    await new Promise<void>((resolve) => {
      const wake = (): void => {
        clearTimeout(timer)
        this.#wakers.delete(wake)
        resolve()
      }
      const timer = setTimeout(wake, ms).unref()
      this.#wakers.add(wake)
    })
  }

  /** Returns whether all work has finished within `seconds`. */
  async #drain(seconds: number): Promise<boolean> {
    this.#isClosing = true
    for (const wake of this.#wakers) wake()
    await withTimeout(seconds, async () => {
      while (this.#pending.size > 0) await Promise.allSettled(this.#pending)
    }).catch(() => undefined)
    return this.#pending.size === 0
  }
}
