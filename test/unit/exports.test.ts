import { readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { ESLint } from 'eslint'
import t from 'tap'
import typescript from 'typescript-eslint'

const importsOf = (file) =>
  [
    ...readFileSync(file, 'utf8').matchAll(/^(?:import|export) (?:[\w\s{},*]* from )?"([^"]+)"/gm),
  ].map(([, name]) => (name.startsWith('.') ? join(dirname(file), name) : name))

t.test('the public API is just this', async (t) => {
  const exported = {
    '': ['default', 'isRefusal', 'requireAccess', 'requireRole'],
    '/browser': ['default'],
    '/redis': ['redisSessions', 'redisStore'],
    '/testing': ['startKeycloak', 'startTestIssuer'],
  }
  for (const [entry, names] of Object.entries(exported)) {
    t.strictSame(Object.keys(await import(`fastify-realmgate${entry}`)), names)
  }
})

t.test(
  'importing the plugin loads nothing of the service, the tools, the browser plugin or Redis',
  async (t) => {
    const loaded = new Set(['dist/index.js'])
    for (const file of loaded) {
      if (file.startsWith('dist/')) importsOf(file).forEach((name) => loaded.add(name))
    }
    // The build names each source file in a comment.
    const sources = [...loaded].flatMap((name) =>
      name.startsWith('dist/')
        ? (readFileSync(name, 'utf8').match(/(?<=^\/\/ )src\/.*/gm) ?? [])
        : name,
    )
    t.ok(sources.includes('src/token/verifier.ts') && sources.includes('@fastify/jwt'))
    t.strictSame(
      sources.filter((name) =>
        /src\/(service|tools|realm|browser|testing|outbound)\/|tenants|realm-watch|realm-queue|redis|swagger|openid-client|^jose\b/.test(
          name,
        ),
      ),
      [],
    )
  },
)

t.test(
  'the linter refuses a circle of imports, one against the direction, and an effect at import',
  async (t) => {
    const eslint = new ESLint({
      overrideConfig: typescript.configs.disableTypeChecked,
      ruleFilter: ({ ruleId }) => /^imports\/|restricted/.test(ruleId),
    })
    const cases = [
      [
        'src/token/decode.ts',
        "import type { Verifier } from './verifier.js'",
        ['imports/no-cycle'],
      ],
      [
        'src/token/proof.ts',
        "export type { Access } from '../access/describe.js'",
        ['imports/direction'],
      ],
      [
        'src/service/demo-routes.ts',
        "export const load = () => import('../lib/show.js')",
        ['imports/direction'],
      ],
      [
        'src/tools/check/key-checks.ts',
        "export * from '../review/needs.js'",
        ['imports/direction'],
      ],
      ['test/unit/new.test.ts', "import '../support/redis.js'", ['no-restricted-imports']],
      ['src/new-part/index.ts', 'export const one = 1', ['imports/direction']],
      ['src/lib/list.ts', 'process.nextTick(() => {})', ['no-restricted-syntax']],
      ['src/lib/list.ts', "import './json.js'", ['no-restricted-syntax']],
      ['src/service/demo-routes.ts', "import { requireRole } from '../index.js'", []],
    ]
    for (const [filePath, text, expected] of cases) {
      const [{ messages }] = await eslint.lintText(text, { filePath })
      t.strictSame(
        messages.map(({ ruleId }) => ruleId),
        expected,
        `${filePath}: ${text}`,
      )
    }
  },
)
