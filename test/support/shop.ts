// The tutorial's realm on the shared Keycloak, under a name of this test's own.
import { randomUUID } from 'node:crypto'
import { findFreePort } from '../../scripts/servers/process.js'
import { keycloakUrl, masterToken, signIn } from './keycloak.js'
import { makeShop } from './tutorial.js'

export { kcadm } from './tutorial.js'

export async function startShop(t) {
  const name = `shop-${randomUUID().slice(0, 8)}`
  const changes = { 'http://localhost:8080': keycloakUrl, shop: name }
  await makeShop(changes)
  t.teardown(async () =>
    fetch(`${keycloakUrl}/admin/realms/${name}`, {
      method: 'DELETE',
      headers: { authorization: `Bearer ${await masterToken()}` },
    }),
  )
  const issuer = `${keycloakUrl}/realms/${name}`
  return {
    name,
    issuer,
    signIn: (username, form) => signIn(issuer, username, { client_id: 'terminal', ...form }),
    /** What makes a recipe's blocks fit this realm, with free ports. */
    here: async () => ({ ...changes, 3000: await findFreePort(), 4000: await findFreePort() }),
  }
}
