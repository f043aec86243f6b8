import { readFileSync } from 'node:fs'

export const README_BLOCKS = [...readFileSync('README.md', 'utf8').matchAll(/^```\w+\n(.*?)^```/gms)].map(([, text]) => text)

/** How each block starts. A test runs every one of them, and another fails if the README has any other. */
export const STARTS = {
  dev: 'npm ci && npm run dev',
  test: 'npm ci && npm test',
  calls: 'TOKEN=',
  answers: 'Something!',
  explain: 'npx realmgate explain',
  app: '// app.js',
  appTest: '// app.test.js',
  keycloak: 'npm run keycloak',
  serve: 'KEYCLOAK_ISSUER=',
  disable: 'KEYCLOAK=',
  disabled: '{"statusCode":401',
  greetings: 'npm run greetings',
}

/** The block, with free ports in place of the usual ones. */
export function block(name, ports = {}) {
  return README_BLOCKS.find((text) => text.startsWith(STARTS[name])).replace(/(?<=localhost:)\d+/g, (port) => ports[port] ?? port)
}
