import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import t from 'tap'

const importsOf = (file) =>
  [...readFileSync(file, 'utf8').matchAll(/^(?:import|export) (?:[\w\s{},*]* from )?'([^']+)'/gm)].map(([, name]) =>
    name.startsWith('.') ? join(dirname(file), name) : name,
  )

t.test('the public API is just this', async (t) => {
  const exported = {
    '': ['default', 'isRefusal', 'requireAccess', 'requireRole'],
    '/browser': ['default'],
    '/redis': ['redisStore'],
    '/testing': ['startTestIssuer'],
  }
  for (const [entry, names] of Object.entries(exported)) t.strictSame(Object.keys(await import(`fastify-realmgate${entry}`)), names)
})

t.test('importing the plugin loads nothing of the service, the tools, the browser plugin or Redis', async (t) => {
  const loaded = new Set(['dist/index.js'])
  for (const file of loaded) if (file.startsWith('dist/')) importsOf(file).forEach((name) => loaded.add(name))
  t.ok(loaded.has('dist/token/verifier.js') && loaded.has('@fastify/jwt'))
  t.strictSame(
    [...loaded].filter((name) =>
      /dist\/(service|cli|inspect|realm-file|browser|testing)\/|redis|swagger|openid-client|^(zod|jose)$/.test(name),
    ),
    [],
  )
})

t.test('the service uses only what the package exports', async (t) => {
  const outside = readdirSync('src/service')
    .flatMap((name) => importsOf(`src/service/${name}`))
    .filter((name) => /^src\/(?!service\/)/.test(name))
  t.strictSame(new Set(outside), new Set(['src/index.js', 'src/redis/index.js']))
})
