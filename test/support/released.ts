// Importing this skips the test file in a checkout that lacks the commit of a release.
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildRelease, hasCommit, RELEASES } from '../../scripts/released.js'
import { cannotRun } from './needs.js'

/** By commit. `load` imports one of its modules. */
export const releases = {}
for (const commit of RELEASES) {
  if (!hasCommit(commit)) await cannotRun(`the commit ${commit} is not in this checkout's history`)
  const folder = await buildRelease(commit)
  releases[commit] = {
    folder,
    cli: join(folder, 'dist/cli/main.js'),
    load: (file) => import(pathToFileURL(join(folder, 'dist', file)).href),
  }
}
