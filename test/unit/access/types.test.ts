import t from 'tap'
import { run } from '../../support/cli.js'

t.test("a requirement's functions are pleasant to type", async (t) => {
  const flags =
    '--ignoreConfig --noEmit --strict --noUncheckedIndexedAccess --skipLibCheck --module nodenext --types node'.split(
      ' ',
    )
  const { code, stdout } = await run(
    [process.execPath, 'node_modules/typescript/bin/tsc', ...flags, 'test/unit/access/types.ts'],
    { cwd: '.' },
  )
  t.same([code, stdout], [0, ''])
})
