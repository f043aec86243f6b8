// ESLint and Prettier on all code, and the compiler on the example, whose types need the built package and its own dependencies.
import { spawnSync } from 'node:child_process'
import { EXAMPLE, installExample } from './install-example.js'

const passes = (command: string): boolean =>
  spawnSync(command, { shell: true, stdio: 'inherit' }).status === 0

installExample()
process.exit(
  ['tsc --emitDeclarationOnly', `tsc -p ${EXAMPLE}`, 'eslint .', 'prettier --check .']
    .map(passes)
    .every(Boolean)
    ? 0
    : 1,
)
