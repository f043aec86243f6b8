// `realmgate diff`. A "target" is an app that the command inspects, and a "side" is an app with a
// realm.
import { mayBeGain } from './diff/change.js'
import { compareAccess } from './diff/diff.js'
import { messageOf } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { hasPeople, type RealmModel } from '../../realm/model/model.js'
import { BootError, parseCommandLine, type Command } from '../cli/command.js'
import { formatMarkdown, formatText } from './diff/report.js'
import { isLiveRealm } from '../cli/reader.js'
import {
  bootTarget,
  createRealmLoader,
  issuersOf,
  queryFor,
  REALM_NAME_HELP,
  simulate,
  type BootedTarget,
  type RealmTarget,
} from '../cli/realm-flags.js'
import { unexaminedClientNotes } from '../analysis/realm-file-checks.js'
import { federationNote, printProblems, unexaminedNote } from '../cli/realm-notes.js'
import { APP_FLAGS, APP_HELP, noteIfDemoRoutes, type TargetFlags } from '../cli/target.js'
import { printJson, printNote } from '../cli/terminal.js'
import { parseModuleFlag } from '../cli/user-module.js'
import { assertOwnWorkspacePackages } from '../cli/workspace.js'

type Pair<T> = readonly [old: T, current: T]

export const command: Command = {
  help: `Usage: realmgate diff <old realm> <new realm> [--old-app <module>] [--markdown] [flags]

Shows who gains and who loses access to which route, and why. Each realm is a file, a folder from "kc.sh export --dir",
or the issuer URL of a live realm, which is read as REALMGATE_READER_ID and _SECRET of REALMGATE_READER_ISSUER.

Exits with 1 if anyone gains access, may gain it, or can now obtain it, and with 2 for any failure.

  --old-app <module>    The app before the change, if --app or --routes has changed too
  --markdown            Print Markdown for a pull request
  --json                Print JSON, with every name
  --strict              Exit with 1 for any change in who reaches a route
${REALM_NAME_HELP}
${APP_HELP}`,

  // Exit code 1 must mean a change in access, so every failure becomes an `InputError`.
  run: (args) =>
    diff(args).catch((error: unknown) => {
      const prefix = error instanceof BootError ? 'the app does not boot: ' : ''
      throw new InputError(prefix + messageOf(error).replace(/\s*\n\s*/g, ' '))
    }),
}

async function diff(args: string[]): Promise<0 | 1> {
  const { values: flags, positionals } = parseCommandLine(
    args,
    {
      ...APP_FLAGS,
      'old-app': { type: 'string' },
      'realm-name': { type: 'string' },
      markdown: { type: 'boolean' },
      json: { type: 'boolean' },
      strict: { type: 'boolean' },
    },
    2,
  )
  const [oldSource, newSource] = positionals
  if (oldSource === undefined || newSource === undefined) {
    throw new InputError('diff needs two realms: the old one and the new one')
  }
  if (flags.markdown && flags.json) throw new InputError('give either --markdown or --json')
  const [before, after] = await loadSides([oldSource, newSource], flags)
  const models = [before.simulations[0].realmModel, after.simulations[0].realmModel] as const
  noteIfDemoRoutes(flags)
  if (!flags.json) printNote(`note: from ${oldSource} (old) to ${newSource} (new).`)
  // The change may be what corrects the old realm, so an error in that one is no failure.
  if (oldSource !== newSource) printProblems(models[0], 'in the old realm: ')
  if (printProblems(models[1])) {
    throw new InputError(`${newSource} cannot be compared, since Keycloak would not import it`)
  }

  const usersCompared = models.every(listsUsers)
  const changes = compareAccess(before, after, usersCompared)
  const notes = [
    usersCompared
      ? 'Users were compared, as well as service accounts, roles and groups.'
      : `Users were not compared, since ${lackingSide(models)}. Service accounts, roles and groups were, by their names.`,
    ...new Set(usersCompared ? models.flatMap((model) => federationNote(model) ?? []) : []),
    ...after.simulations.flatMap(unexaminedClientNotes),
    unexaminedNote(models),
  ]
  const ok = !changes.some(({ type }) => flags.strict || mayBeGain(type))
  if (flags.json) printJson({ ok, usersCompared, changes, notes })
  else console.log((flags.markdown ? formatMarkdown : formatText)(changes, notes))
  return ok ? 0 : 1
}

const listsUsers = (model: RealmModel): boolean => model.json.live !== undefined || hasPeople(model)

const lackingSide = ([old, current]: Pair<RealmModel>): string =>
  listsUsers(old)
    ? 'the new file has none'
    : listsUsers(current)
      ? 'the old file has none'
      : 'neither file has any'

async function loadSides(
  sources: Pair<string>,
  flags: TargetFlags & { 'old-app'?: string; 'realm-name'?: string },
): Promise<Pair<RealmTarget>> {
  const loaders = [
    await createRealmLoader(sources[0], flags['realm-name']),
    await createRealmLoader(sources[1], flags['realm-name']),
  ] as const
  const targets = await bootTargets(flags)
  // Files come first. A live realm's users are read only if the other side has users too.
  const order = isLiveRealm(sources[0]) ? ([1, 0] as const) : ([0, 1] as const)
  const sides: RealmTarget[] = []
  let readsUsers = true
  for (const index of order) {
    const model = await loaders[index](issuersOf(targets[index]), {
      ...queryFor(targets[index]),
      readsUsers,
    })
    readsUsers = listsUsers(model)
    sides[index] = await simulate(targets[index], model, sources[index])
  }
  return sides as [RealmTarget, RealmTarget]
}

async function bootTargets(
  flags: TargetFlags & { 'old-app'?: string },
): Promise<Pair<BootedTarget>> {
  const { 'old-app': oldModule, app, routes } = flags
  if (oldModule !== undefined && app === undefined && routes === undefined) {
    throw new InputError('--old-app needs --app or --routes for the new code')
  }
  const current = await bootTarget(flags)
  if (oldModule === undefined || oldModule === (app ?? routes)) return [current, current]
  assertOwnWorkspacePackages(
    parseModuleFlag(oldModule).file,
    parseModuleFlag(app ?? routes ?? '').file,
  )
  return [
    await bootTarget({ ...flags, [app === undefined ? 'routes' : 'app']: oldModule }),
    current,
  ]
}
