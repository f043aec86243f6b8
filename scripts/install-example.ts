import { spawnSync } from 'node:child_process'
import { statSync } from 'node:fs'

export const EXAMPLE_FOLDER = 'examples/greetings'

/**
 * Installs the example's dependencies, which are separate from the package's. Does nothing if they
 * are already installed and the example's lockfile has not changed since.
 */
export function installExample(): void {
  const modifiedAtMs = (path: string): number =>
    statSync(`${EXAMPLE_FOLDER}/${path}`, { throwIfNoEntry: false })?.mtimeMs ?? 0
  // npm writes node_modules/.package-lock.json at each install. A missing file has the time 0.
  if (modifiedAtMs('node_modules/.package-lock.json') >= modifiedAtMs('package-lock.json')) return
  console.error(`Installing the dependencies of ${EXAMPLE_FOLDER}.`)
  const { status } = spawnSync('npm ci --ignore-scripts --loglevel=error', {
    cwd: EXAMPLE_FOLDER,
    shell: true,
    // Send all of npm's output to stderr, which is file descriptor 2.
    stdio: ['ignore', 2, 2],
  })
  if (status !== 0) throw new Error(`npm ci failed in ${EXAMPLE_FOLDER}`)
}
