import { spawnSync } from 'node:child_process'
import { statSync } from 'node:fs'

export const EXAMPLE = 'examples/greetings'

/** The example's dependencies are not the package's, so they are installed when first needed, and when its lockfile has changed. */
export function installExample(): void {
  const modified = (path: string): number =>
    statSync(`${EXAMPLE}/${path}`, { throwIfNoEntry: false })?.mtimeMs ?? 0
  if (modified('node_modules/.package-lock.json') >= modified('package-lock.json')) return
  console.error(`Installing the dependencies of ${EXAMPLE}.`)
  const { status } = spawnSync('npm ci --ignore-scripts --loglevel=error', {
    cwd: EXAMPLE,
    shell: true,
    stdio: ['ignore', 2, 2],
  })
  if (status !== 0) throw new Error(`npm ci failed in ${EXAMPLE}`)
}
