import { setTimeout as sleep } from 'node:timers/promises'
import { until } from './app.js'

/** Longer than the watch itself waits between reading an event and applying it. */
const APPLY_MS = 200

/** A `fetch` for the plugin that counts its calls. A busy machine would fail a test of seconds, so tests of the window count polls. */
export function countPolls() {
  const counter = {
    polls: 0,
    introspections: 0,
    async fetch(url, init) {
      const kind = new URL(url).pathname.split('/').at(-1)
      counter.introspections += Number(kind === 'introspect')
      if (!['config', 'events', 'admin-events'].includes(kind)) return fetch(url, init)
      const number = kind === 'config' ? ++counter.polls : 0
      inFlight++
      try {
        const response = await fetch(url, init)
        const body = await response.text()
        // The settings are followed by one read of each feed.
        if (kind !== 'config') unread -= Number(url.includes('dateFrom'))
        else if (response.ok) [unread, newestOpened] = [unread + 2, Math.max(newestOpened, number)]
        return new Response(body, response)
      } finally {
        inFlight--
      }
    },
    /** Resolves when the first poll that begins from now on has ended. Whatever was done before must count by then. */
    async nextPoll() {
      const before = counter.polls
      await until(() => newestOpened > before && inFlight === 0 && unread === 0)
      await sleep(APPLY_MS)
    },
  }
  let [inFlight, unread, newestOpened] = [0, 0, 0]
  return counter
}
