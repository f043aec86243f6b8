// The process in which `realmgate dev` runs the user's code. Each reload starts a new one.
import { once } from 'node:events'
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { buildModel } from '../../realm/model/model.js'
import { SettingError } from '../../service/settings.js'
import { BootError } from '../cli/command.js'
import { SourceError } from '../cli/user-module.js'
import { inspectApp } from './inspection.js'
import type { AppMessage, AppReport } from './reloader.js'
import { runApp } from './run-app.js'

export async function runInThisProcess(): Promise<void> {
  const [{ run, original, copy, clientId }] = (await once(process, 'message')) as [AppMessage]
  // It must not outlive `dev`, even if that is killed. The channel alone must not keep it alive.
  process.on('disconnect', () => process.kill(process.pid, 'SIGTERM')).channel?.unref()
  const report = (message: AppReport): Promise<unknown> =>
    new Promise((resolve) => process.send?.(message, undefined, {}, resolve))
  try {
    const scopes = await runApp(run)
    const realm = {
      original: buildModel(original, 'the realm'),
      copy: buildModel(copy, 'the realm'),
    }
    await report({ inspection: await inspectApp(realm, clientId, scopes) })
  } catch (error) {
    if (![InputError, SettingError, BootError].some((type) => error instanceof type)) throw error
    const kind =
      error instanceof SourceError ? 'syntax' : error instanceof BootError ? 'boot' : 'input'
    await report({ failure: { kind, message: messageOf(error) } })
    process.exit(1)
  }
}
