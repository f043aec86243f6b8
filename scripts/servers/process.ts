// Helpers for running servers in tests and scripts: child processes, ports and temporary folders.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

export {
  findFreePort,
  findProgram,
  startProcess,
  waitUntilUp,
} from '../../src/testing/keycloak/process.js'

/** The shell's convention for a process that Ctrl-C has ended: 128 plus the number of SIGINT. */
const INTERRUPTED_EXIT_CODE = 130

const tempFolders: string[] = []
process.on('exit', () =>
  tempFolders.forEach((folder) => rmSync(folder, { recursive: true, force: true, maxRetries: 3 })),
)

/** Creates a temporary folder that is removed when this process exits. */
export function createTempFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'realmgate-'))
  tempFolders.push(folder)
  return folder
}

/**
 * On Ctrl-C or another termination signal, runs `cleanUp` and then calls `process.exit`. A signal
 * would otherwise skip the exit handler that removes the temporary folders.
 */
export function exitOnSignals(cleanUp: () => Promise<unknown> | undefined = () => undefined): void {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(
      signal,
      () => void Promise.resolve(cleanUp()).finally(() => process.exit(INTERRUPTED_EXIT_CODE)),
    )
  }
}
