import { install } from '@sinonjs/fake-timers'

const STEP_MS = 50
const turn = () => new Promise(setImmediate)

/** Takes over the clocks and timers until `stop`. Time passes only when told to, so a test of a window is exact and quick. */
export function virtualTime() {
  const clock = install({
    now: Date.now(),
    toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'Date', 'performance'],
  })
  async function pass(seconds) {
    for (let leftMs = Math.round(seconds * 1000); leftMs > 0; leftMs -= STEP_MS) {
      await turn()
      clock.tick(Math.min(leftMs, STEP_MS))
    }
    await turn()
  }
  return {
    pass,
    /** Lets time pass until the promise has settled. */
    async until(promise) {
      let isSettled = false
      const settle = () => (isSettled = true)
      promise.then(settle, settle)
      for (await turn(); !isSettled;) await pass(STEP_MS / 1000)
      return promise
    },
    /** The time moves on while this process does not run. */
    freeze: (seconds) => clock.setSystemTime(Date.now() + seconds * 1000),
    stop: () => clock.uninstall(),
  }
}
