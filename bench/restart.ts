// Starts the plugin, with `watch`, under live tokens of a real Keycloak, and counts its calls.
import Fastify from 'fastify'
import pLimit from 'p-limit'
import realmgate from '../src/index.js'
import { formatCount } from './helpers.js'
import { createKeycloakRealm } from './keycloak-realm.js'
import { printRow, printTableHeader } from './table.js'

const USER_COUNT = 1000
const TOKENS_PER_USER = 5
const CONCURRENT_REQUESTS = 64

export async function benchRestart(releasedPlugin: typeof realmgate): Promise<void> {
  const realm = await createKeycloakRealm(USER_COUNT, TOKENS_PER_USER)
  await realm.callAdminApi('PUT', `/users/${realm.userIds[0]}`, { enabled: false })
  printTableHeader(`A restart under ${formatCount(realm.tokens.length)} live tokens`, [
    '',
    'calls of any kind',
    'for each token',
    "the disabled user's tokens refused",
    'others refused',
    'seconds',
  ])
  for (const [label, plugin] of Object.entries({
    Realmgate: realmgate,
    released: releasedPlugin,
  })) {
    let calls = 0
    const startedAtMs = performance.now()
    const app = Fastify()
    await app.register(plugin, {
      ...realm.pluginOptions,
      fetch: (url, init) => (calls++, fetch(url, init)),
    })
    app.get('/', () => '')
    const refused = await pLimit(CONCURRENT_REQUESTS).map(realm.tokens, async (token, index) => {
      const { statusCode } = await app.inject({
        url: '/',
        headers: { authorization: `Bearer ${token}` },
      })
      return statusCode === 200 ? [] : [index % USER_COUNT]
    })
    const seconds = (performance.now() - startedAtMs) / 1000
    await app.close()
    const ofDisabled = refused.flat().filter((userIndex) => userIndex === 0).length
    printRow([
      label,
      formatCount(calls),
      (calls / realm.tokens.length).toFixed(3),
      `${ofDisabled} of ${TOKENS_PER_USER}`,
      formatCount(refused.flat().length - ofDisabled),
      seconds.toFixed(1),
    ])
  }
  await realm.close()
}
