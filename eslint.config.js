import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'
import imports from './scripts/eslint-imports.js'

/**
 * The top-level folders and files of src/, lowest layer first. Each may import only from itself and
 * from lower layers.
 */
const layers = [
  ['lib'],
  ['principal.ts', 'refusal.ts', 'warnings.ts'],
  ['keycloak'],
  ['token'],
  ['freshness'],
  ['access'],
  ['http'],
  ['options.ts'],
  ['registration.ts'],
  ['plugin.ts'],
  ['index.ts'],
  ['browser', 'redis', 'realm-file'],
  ['service', 'testing', 'inspect'],
  ['cli'],
]

export default defineConfig(
  { ignores: ['**/dist/', '.tap/'] },
  js.configs.recommended,
  ts.configs.strict,
  { languageOptions: { globals: globals.node } },
  { files: ['examples/*/public/*.js'], languageOptions: { globals: globals.browser } },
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
    ignores: ['src/cli/main.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'Program > :not(:declaration, ImportDeclaration), ImportDeclaration[specifiers.length=0], AwaitExpression:not(:function *)',
          message: 'Importing a file must have no side effects. Move this code into a function.',
        },
      ],
    },
  },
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
