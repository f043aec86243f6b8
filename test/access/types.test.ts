import { readFileSync } from 'node:fs'
import t from 'tap'
import { run } from '../support/cli.js'

t.test("a requirement's functions are typed as the docs show", async (t) => {
  const examples = [...readFileSync('docs/access.md', 'utf8').matchAll(/```ts\n(.*?)```/gs)].map(([, code]) => code)
  t.ok(examples.length > 0)
  const head =
    "import type { FastifyInstance, FastifyRequest } from 'fastify'\nimport 'fastify-realmgate'\ndeclare const app: FastifyInstance, handler: () => string\n"
  const folder = t.testdir({ 'docs.ts': head + examples.join('') })
  const flags = '--ignoreConfig --noEmit --strict --noUncheckedIndexedAccess --skipLibCheck --module nodenext --types node'.split(' ')
  const { code, stdout } = await run(
    [process.execPath, 'node_modules/typescript/bin/tsc', ...flags, 'test/access/types.ts', `${folder}/docs.ts`],
    { cwd: '.' },
  )
  t.same([code, stdout], [0, ''])
})
