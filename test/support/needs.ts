import t from 'tap'

/** Ends this test file for want of a real part: a skip with its reason, or in CI a failure. */
export async function cannotRun(reason: string): Promise<never> {
  if (process.env.CI && process.env.CI !== 'false') {
    t.fail(`this suite cannot start: ${reason}`)
    t.end()
  } else {
    t.plan(0, reason)
  }
  await new Promise((resolve) => process.stdout.write('', resolve))
  process.exit()
}
