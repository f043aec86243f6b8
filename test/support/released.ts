// Importing this skips the test file in a checkout that lacks the last release's commit.
import { join } from 'node:path'
import { buildReleased, hasReleasedCommit, RELEASED } from '../../scripts/released.js'
import { cannotRun } from './needs.js'

if (!hasReleasedCommit()) await cannotRun(`the commit ${RELEASED} is not in this checkout's history`)

export const RELEASED_FOLDER = await buildReleased()
export const RELEASED_CLI = join(RELEASED_FOLDER, 'dist/cli/main.js')
