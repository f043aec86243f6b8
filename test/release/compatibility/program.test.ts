import t from 'tap'
import { run } from '../../support/cli.js'

t.test(
  'a strict program that follows each release and the changelog compiles and runs',
  async (t) => {
    // Inside the project, so that it finds the built package under its own name.
    const folder = t.testdir()
    const flags = [
      '--ignoreConfig',
      '--strict',
      '--skipLibCheck',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      '--types',
      'node',
      '--rootDir',
      '.',
    ]
    const compiled = await run(
      [
        process.execPath,
        'node_modules/typescript/bin/tsc',
        ...flags,
        '--outDir',
        folder,
        'test/release/compatibility/program.ts',
      ],
      { cwd: '.' },
    )
    t.same([compiled.code, compiled.stdout], [0, ''])
    const { stdout, stderr } = await run(
      [process.execPath, `${folder}/test/release/compatibility/program.js`],
      {
        cwd: '.',
      },
    )
    t.equal(stdout + stderr, 'as released\n')
  },
)
