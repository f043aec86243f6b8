// `npm run lint`: type-checks the package and the example, then runs ESLint and Prettier on all
// code. Checking the example needs the package's declaration files and the example's dependencies.
import { spawnSync } from 'node:child_process'
import { EXAMPLE_FOLDER, installExample } from './install-example.js'

const runCheck = (command: string): boolean =>
  spawnSync(command, { shell: true, stdio: 'inherit' }).status === 0

installExample()
const commands = [
  'tsc --emitDeclarationOnly',
  `tsc -p ${EXAMPLE_FOLDER}`,
  'eslint .',
  'prettier --check .',
]
// Run every check, even after one has failed.
const results = commands.map(runCheck)
process.exit(results.every(Boolean) ? 0 : 1)
