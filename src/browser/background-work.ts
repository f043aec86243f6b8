import { setMaxListeners } from 'node:events'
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
  readonly #closing = new AbortController()

  /** Makes `app.close()` wait for the tracked work, for at most `maxWaitSeconds`. */
  constructor(app: FastifyInstance, maxWaitSeconds: number) {
    setMaxListeners(0, this.closing)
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

  /** Aborts when the app starts to close. */
  get closing(): AbortSignal {
    return this.#closing.signal
  }

  /** Returns `work`. A rejection is left to the caller, who may ignore it. */
  track<T>(work: Promise<T>): Promise<T> {
    const untrack = (): void => void this.#pending.delete(work)
    this.#pending.add(work)
    work.then(untrack, untrack)
    return work
  }

  /** Returns whether all work has finished within `seconds`. */
  async #drain(seconds: number): Promise<boolean> {
    this.#closing.abort()
    await withTimeout(seconds, async () => {
      while (this.#pending.size > 0) await Promise.allSettled(this.#pending)
    }).catch(() => undefined)
    return this.#pending.size === 0
  }
}
