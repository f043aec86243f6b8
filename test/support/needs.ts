import t from 'tap'

let ending: Promise<never> | undefined

/** Ends this test file for want of a real part: a skip with its reason, or in CI a failure. Of several missing parts, the first is named. */
export const cannotRun = (reason: string): Promise<never> => (ending ??= end(reason))

async function end(reason: string): Promise<never> {
  if (process.env.CI && process.env.CI !== 'false') {
    t.fail(`this suite cannot start: ${reason}`)
    t.end()
  } else {
    t.plan(0, reason)
  }
  await new Promise((resolve) => process.stdout.write('', resolve))
  process.exit()
}
