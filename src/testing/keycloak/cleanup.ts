// Cleans up if this process ends without calling `close()`, as it does on Ctrl-C. A library must not
// handle signals, and a test runner's worker gets none. So a second process waits for this one to end.
import { spawn } from 'node:child_process'
import type { Socket } from 'node:net'

export type CleanupTask =
  | { readonly folder: string }
  | {
      /** The realm's URL in the admin API. */
      readonly realmUrl: string
      readonly tokenUrl: string
      /** The form with which the administrator signs in. */
      readonly login: Readonly<Record<string, string>>
    }

// The script is a string, because bundlers and Jest would not keep a second file beside this one.
// It gets its task on stdin, where `ps` does not show the password. Stdin ends with this process.
// A realm may still be importing, and a server may still be writing to a folder, so both are retried.
const SCRIPT = `
const pause = () => new Promise((resolve) => setTimeout(resolve, 1000))
require('node:stream/consumers').json(process.stdin).then(async ({ folder, realmUrl, tokenUrl, login }) => {
  if (folder) {
    await pause()
    return require('node:fs').rmSync(folder, { recursive: true, force: true, maxRetries: 5 })
  }
  for (let tries = 0; tries < 60; tries++, await pause()) {
    const limits = { redirect: 'error', signal: AbortSignal.timeout(60000) }
    const tokens = await fetch(tokenUrl, { ...limits, method: 'POST', body: new URLSearchParams(login) })
    if (!tokens.ok) return
    const headers = { authorization: 'Bearer ' + (await tokens.json()).access_token }
    if ((await fetch(realmUrl, { ...limits, method: 'DELETE', headers })).ok) return
  }
})`

/** Runs the task once this process has ended. Returns the function that cancels it. */
export function cleanUpAfterExit(task: CleanupTask): () => void {
  const child = spawn(process.execPath, ['--input-type=commonjs', '--eval', SCRIPT], {
    // Its own process group keeps Ctrl-C from reaching it.
    detached: true,
    windowsHide: true,
    stdio: ['pipe', 'ignore', 'ignore'],
    // A test runner's flags, such as its loaders, are not meant for this script.
    env: { ...process.env, NODE_OPTIONS: '' },
  })
  child.on('error', () => undefined).unref()
  const stdin = child.stdin as Socket
  stdin.on('error', () => undefined).write(JSON.stringify(task))
  stdin.unref()
  return () => void child.kill('SIGKILL')
}
