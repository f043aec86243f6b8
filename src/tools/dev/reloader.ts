// Runs the user's code in a process of its own, and starts that again after each edit.
import { fork, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { basename, dirname, relative, resolve, sep } from 'node:path'
import { watch } from 'chokidar'
import { PACKAGE_ROOT } from '../../lib/package-root.js'
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { RealmFile } from '../../realm/file/read.js'
import { BootError } from '../cli/command.js'
import { escapeControlChars, printNote } from '../cli/terminal.js'
import { findUp } from '../cli/typescript.js'
import { workspaceRootOf } from '../cli/workspace.js'
import type { Inspection } from './inspection.js'
import type { AppToRun } from './run-app.js'

export interface AppMessage {
  readonly run: AppToRun
  readonly original: RealmFile
  readonly copy: RealmFile
  readonly clientId: string | undefined
}

export interface AppReport {
  readonly inspection?: Inspection
  readonly failure?: { readonly kind: 'syntax' | 'boot' | 'input'; readonly message: string }
}

/** Other files are left out, because an app that writes one at its start would reload for ever. */
const SOURCE_FILE = /\.[cm]?[jt]sx?$|^(package|tsconfig.*)\.json$/
/** An editor or a compiler may write several times for one edit. */
const SETTLE_MS = 100
/** An app's own shutdown may hang, or may ignore the signal. */
const KILL_AFTER_MS = 3000

/** Returns the app's monorepo. Without one, its package, or the current folder if that is a project which contains it. */
function folderToWatch(file: string): string {
  const own = dirname(findUp(dirname(file), 'package.json') ?? file)
  const isInCurrent = existsSync('package.json') && own.startsWith(process.cwd() + sep)
  return workspaceRootOf(own) ?? (isInCurrent ? process.cwd() : own)
}

async function stop(child: ChildProcess | undefined): Promise<void> {
  if (!child || child.exitCode !== null || child.signalCode !== null) return
  child.removeAllListeners('exit').removeAllListeners('message').kill('SIGTERM')
  const timer = setTimeout(() => child.kill('SIGKILL'), KILL_AFTER_MS)
  await once(child, 'exit')
  clearTimeout(timer)
}

/**
 * Calls `onStart` each time the app has booted, and resolves to the function that stops it. It rejects
 * if the first boot fails, other than by a syntax error. Any later failure waits for the next edit.
 */
export async function runWithReloading(
  file: string,
  message: AppMessage,
  onStart: (inspection: Inspection) => void,
): Promise<() => Promise<void>> {
  const folder = folderToWatch(resolve(file))
  const isOnPathToApp = (path: string): boolean => (resolve(file) + sep).startsWith(path + sep)
  const watcher = watch(folder, {
    ignoreInitial: true,
    ignorePermissionErrors: true,
    ignored: (path, stats) =>
      !isOnPathToApp(path) &&
      (/^(\.|node_modules$)/.test(basename(path)) ||
        (stats?.isFile() === true && !SOURCE_FILE.test(basename(path)))),
  }).on('error', (error) =>
    printNote(`warning: an edit may not reload the app: ${messageOf(error)}`),
  )
  await new Promise<void>((ready) => watcher.on('ready', ready))

  let child: ChildProcess | undefined
  let [restarts, isClosed] = [Promise.resolve(), false]
  let timer: NodeJS.Timeout | undefined
  async function close(): Promise<void> {
    isClosed = true
    clearTimeout(timer)
    await Promise.all([watcher.close(), restarts.then(() => stop(child))])
  }
  const first = new Promise<void>((resolveFirst, rejectFirst) => {
    let isFirst = true
    function onReport({ inspection, failure }: AppReport): void {
      if (inspection) onStart(inspection)
      else if (isFirst && failure && failure.kind !== 'syntax') {
        return rejectFirst(new (failure.kind === 'boot' ? BootError : InputError)(failure.message))
      } else {
        printNote(
          `realmgate: ${failure?.message.replace(/\s*\n\s*/g, ' ').replace(/\.$/, '')}. Waiting for the next edit.`,
        )
      }
      isFirst = false
      resolveFirst()
    }
    function start(): void {
      if (isClosed) return
      const started = fork(new URL('dist/cli/dev-app.js', PACKAGE_ROOT), {
        // If this process is being debugged, the app's takes the next port.
        execArgv: [...process.execArgv, `--inspect-port=${process.debugPort + 1}`],
      })
      child = started
        .on('exit', (code, signal) =>
          onReport({
            failure: {
              kind: 'input',
              message: `the app has stopped with ${signal ?? `the exit code ${code}`}`,
            },
          }),
        )
        .on('message', (report: AppReport) => {
          if (report.failure) started.removeAllListeners('exit')
          // The app may send messages of its own, as it would to a process manager.
          if (report.failure ?? report.inspection) onReport(report)
        })
      started.send(message, () => undefined)
    }
    watcher.on('all', (event, path) => {
      if (event.endsWith('Dir')) return
      clearTimeout(timer)
      timer = setTimeout(() => {
        console.log(escapeControlChars(`Reloading, since ${relative('.', path)} has changed.`))
        restarts = restarts.then(() => stop(child)).then(start)
      }, SETTLE_MS)
    })
    start()
  })
  await first.catch(async (error: unknown) => {
    await close()
    throw error
  })
  return close
}
