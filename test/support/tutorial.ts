// The tutorial's realm, made by its own commands. Importing this skips the test file where there is no Java.
import {
  canRunWithJava,
  KEYCLOAK_VERSION,
  createKeycloakHome,
} from '../../src/testing/keycloak/distribution.js'
import { shell } from './checkout.js'
import { block } from './docs.js'
import { cannotRun } from './needs.js'

if (!canRunWithJava()) {
  await cannotRun("Keycloak's command line needs Java 17 or newer with Maven here")
}

export const { path: keycloakFolder } = await createKeycloakHome(KEYCLOAK_VERSION)

/** kcadm keeps its session in the home folder. The other flags only make it start faster. */
export const kcadm = (commands) =>
  shell(commands, keycloakFolder, {
    KC_OPTS: `-Duser.home=${keycloakFolder} -XX:TieredStopAtLevel=1 -XX:+UseSerialGC`,
  })

export const makeShop = (changes) =>
  kcadm(
    block('docs/tutorial.md', 'config credentials', changes) +
      block('docs/tutorial.md', 'create roles', changes) +
      block('docs/tutorial.md', 'create clients', changes),
  )
