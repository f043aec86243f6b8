import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'
import imports from './scripts/eslint-imports.js'

/** A part of src/ imports only from the layers before its own. */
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
      // Fastify tells promise-style plugins and hooks from callback-style ones by `async`.
      '@typescript-eslint/require-await': 'off',
    },
  },
  {
    files: ['src/**/*.ts'],
    plugins: { imports },
    rules: {
      'imports/no-cycle': 'error',
      'imports/direction': ['error', { layers, only: { service: ['index.ts', 'redis/index.ts'] } }],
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
          message: 'Importing a file must have no effect. Do this in a function.',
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
