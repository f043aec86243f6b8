import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'
import imports from './scripts/eslint-imports.js'

/** The parts of src/, lowest layer first. Each may import only from itself and from lower layers. */
const layers = [
  ['lib'],
  ['principal.ts', 'refusal.ts', 'warnings.ts'],
  ['keycloak'],
  ['token'],
  ['freshness'],
  ['access'],
  ['outbound'],
  ['http'],
  ['options.ts'],
  ['registration.ts'],
  ['plugin.ts'],
  ['index.ts'],
  ['browser', 'redis'],
  // Nothing below this line runs in a user's server.
  ['realm'],
  ['service', 'testing'],
  ['tools/analysis'],
  ['tools/cli'],
  ['tools/check', 'tools/explain'],
  ['tools/review', 'tools/init'],
  ['tools/dev', 'tools/serve.ts', 'tools/token.ts'],
  ['tools/run.ts'],
  ['tools/main.ts'],
]

/** The helpers in test/support that need a server, and those that pack, install or build a release. */
const SERVER_HELPERS = [
  'keycloak',
  'reader',
  'step-up',
  'redis',
  'redis-topologies',
  'postgres',
  'nginx',
  'ldap',
  'browser',
  'greetings',
  'greetings-page',
]
const RELEASE_HELPERS = ['checkout', 'consumers', 'dockerfile', 'released', 'tutorial', 'shop']

/** Keeps a test in the folder that says what it needs. */
function forbidImports(folder, helpers, properFolder) {
  const group = helpers.map((helper) => `**/support/${helper}.js`)
  const message = `A test that needs this belongs in the ${properFolder} folder.`
  return {
    files: [`${folder}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ group, message }] }] },
  }
}

export default defineConfig(
  { ignores: ['**/dist/', '.tap/'] },
  js.configs.recommended,
  ts.configs.strict,
  { languageOptions: { globals: globals.node }, rules: { curly: ['error', 'multi-line'] } },
  {
    files: ['assets/*.js', 'examples/*/public/*.js'],
    languageOptions: { globals: globals.browser },
  },
  {
    files: ['src/**/*.ts', 'examples/*/src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      // Fastify uses `async` to distinguish promise-style plugins and hooks from callback-style
      // ones, so a function may need `async` even without an `await`.
      '@typescript-eslint/require-await': 'off',
    },
  },
  {
    files: ['src/**/*.ts'],
    plugins: { imports },
    rules: {
      'imports/no-cycle': 'error',
      'imports/direction': [
        'error',
        { layers, allowedImports: { service: ['index.ts', 'redis/index.ts'] } },
      ],
    },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/tools/main.ts', 'src/tools/dev/app-main.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'Program > :not(:declaration, ImportDeclaration), ImportDeclaration[specifiers.length=0], AwaitExpression:not(:function *)',
          message: 'Importing a file must have no side effects. Move this code into a function.',
        },
        {
          selector: 'BinaryExpression[operator="instanceof"][right.name="Promise"]',
          message: 'Await it instead, because the global Promise may have been replaced.',
        },
      ],
    },
  },
  forbidImports('test/unit', [...SERVER_HELPERS, ...RELEASE_HELPERS], 'integration or release'),
  forbidImports('test/{demo,integration}', RELEASE_HELPERS, 'release'),
  {
    files: ['examples/*/src/**/*.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ group: ['../../*'], message: 'Use only what the package exports.' }] },
      ],
    },
  },
)
