// No Docker engine is needed: this only holds the compose file to the rest of the project.
import { readFileSync } from 'node:fs'
import t from 'tap'
import { parse } from 'yaml'
import { KEYCLOAK_VERSION } from '../../../src/testing/keycloak/distribution.js'
import { readSettings } from '../../../src/service/settings.js'

const { keycloak, service } = parse(readFileSync('docker-compose.yml', 'utf8')).services
const realm = JSON.parse(readFileSync('keycloak/demo-realm.json', 'utf8'))

t.test(
  'the compose file has the pinned Keycloak, and settings that fit it and the realm',
  async (t) => {
    const settings = readSettings(service.environment)
    t.equal(keycloak.image, `keycloak/keycloak:${KEYCLOAK_VERSION}`)
    t.equal(settings.KEYCLOAK_ISSUER, `${keycloak.environment.KC_HOSTNAME}/realms/${realm.realm}`)
    t.equal(
      settings.KEYCLOAK_CLIENT_SECRET,
      realm.clients.find(({ clientId }) => clientId === settings.KEYCLOAK_AUDIENCE[0]).secret,
    )
    t.strictSame(
      [settings.KEYCLOAK_WATCH, realm.adminEventsEnabled, realm.eventsEnabled],
      [true, true, true],
    )
    t.strictSame(
      settings.KEYCLOAK_LOGOUT_CLIENTS,
      realm.clients
        .filter(({ attributes }) => attributes?.['backchannel.logout.url'])
        .map(({ clientId }) => clientId),
    )
  },
)
