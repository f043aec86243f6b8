import { cpSync } from 'node:fs'
import { join, resolve } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { installedCheckout, shell } from '../../support/checkout.js'
import { startServer } from '../../support/cli.js'
import { keycloakUrl, signIn } from '../../support/keycloak.js'

const issuer = `${keycloakUrl}/realms/demo`
const checkout = await installedCheckout()
const tarball = join(
  checkout,
  (await shell('npm pack --silent --ignore-scripts', checkout)).trim().split('\n').at(-1),
)

for (const [name, source] of [
  ['npm pack', tarball],
  ['a git URL', `git+file://${checkout}`],
]) {
  t.test(
    `installed from ${name}, it serves, and a strict app compiles against its types`,
    async (t) => {
      const cwd = createTempFolder()
      await shell(`npm init -y && npm install ${source} @types/node@20`, cwd)
      const server = await startServer(t, ['npx', 'realmgate', 'serve'], {
        cwd,
        env: { KEYCLOAK_ISSUER: issuer, KEYCLOAK_AUDIENCE: 'demo-api', PORT: '0' },
      })
      const { access_token } = await signIn(issuer, 'admin')
      t.same(
        [
          await server.outcome('/admin/something', access_token),
          await server.outcome('/super-admin/something', access_token),
        ],
        ['ok', '403 role_missing'],
      )

      cpSync('test/support/consumer.ts', join(cwd, 'app.mts'))
      t.equal(
        await shell(
          `${resolve('node_modules/.bin/tsc')} --strict --module nodenext --target es2022 --types node app.mts && node app.mjs`,
          cwd,
        ),
        '200 acme\n',
      )
      cpSync('test/support/typed-roles.ts', join(cwd, 'typed.mts'))
      const tsc = `${resolve('node_modules/.bin/tsc')} --noEmit --skipLibCheck --strict --module nodenext --target es2022 --types node`
      t.equal(
        await shell(`${tsc} typed.mts`, cwd),
        '',
        'declared roles are the only ones that compile',
      )
    },
  )
}
