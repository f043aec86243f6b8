import js from '@eslint/js'
import { defineConfig } from 'eslint/config'
import globals from 'globals'
import ts from 'typescript-eslint'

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
)
