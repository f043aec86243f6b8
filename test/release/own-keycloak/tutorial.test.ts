import { mkdirSync, renameSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import {
  findFreePort,
  createTempFolder,
  startProcess,
  waitUntilUp,
} from '../../../scripts/servers/process.js'
import { installedCheckout, shell } from '../../support/checkout.js'
import { cleanEnv } from '../../support/cli.js'
import { startApp } from '../../support/consumers.js'
import { block, save } from '../../support/docs.js'
import { keycloakFolder, makeShop } from '../../support/tutorial.js'

t.test('the tutorial leads from an empty Keycloak to the answers that it shows', async (t) => {
  const ports = { 8080: await findFreePort(), 3000: await findFreePort() }
  const keycloak = startProcess(['sh', '-c', block('docs/tutorial.md', 'start-dev')], {
    cwd: keycloakFolder,
    env: cleanEnv({ KC_HTTP_PORT: String(ports[8080]) }),
  })
  t.teardown(keycloak.stop)
  await waitUntilUp(
    'Keycloak',
    keycloak,
    async () => (await fetch(`http://localhost:${ports[8080]}/realms/master`)).ok,
    400,
  )
  t.match(keycloak.output(), 'Listening on')
  await makeShop(ports)

  const parent = createTempFolder()
  const cwd = join(parent, 'api')
  mkdirSync(cwd)
  renameSync(await installedCheckout(), join(parent, 'realmgate'))
  const install = block('docs/tutorial.md', 'npm install')
  t.ok(install.endsWith(block('README.md', 'npm install')), "the README's install line is the same")
  await shell(install, cwd)
  save(cwd, block('docs/tutorial.md', '// server.js', ports))
  const api = await startApp(t, cwd, 'server.js', ports[3000])
  t.equal(
    await shell(block('docs/tutorial.md', 'token()', ports), cwd),
    block('docs/tutorial.md', 'Hello, bob!'),
  )
  t.match(api.output(), /"expected":"role ADMIN".*"hint":.*realmgate: refused/)
})
