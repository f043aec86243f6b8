// The Keycloak of `npm run greetings`. Its database is on disk, so that accounts last as long as
// their greetings.
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { EXAMPLE_FOLDER } from './install-example.js'
import { launchKeycloak, type KeycloakServer } from '../src/testing/keycloak/launcher.js'

/** The values of the placeholders in the realm file. */
type AppUrls = Record<'GREETINGS_URL' | 'REALMGATE_CALLBACK_URL', string>

interface Client {
  id: string
  attributes: Record<string, string>
}

const FIRST_START = { isImporting: true }

/**
 * The state file holds the URLs that the realm has, or `FIRST_START` until Keycloak is first up.
 */
const toState = (fields: object): string => JSON.stringify({ version: 1, ...fields })

export async function startGreetingsKeycloak(
  appPort: number,
  folder: string,
): Promise<KeycloakServer> {
  const stateFile = join(folder, 'state.json')
  const databaseFolder = join(folder, 'database')
  const readState = (): string | undefined =>
    existsSync(stateFile) ? readFileSync(stateFile, 'utf8') : undefined
  const isFirstStart = !existsSync(databaseFolder) || readState() === toState(FIRST_START)
  if (isFirstStart) {
    // A first start that was interrupted leaves a half-built database, with no account in it yet.
    rmSync(databaseFolder, { recursive: true, force: true })
    mkdirSync(folder, { recursive: true })
    writeFileSync(stateFile, toState(FIRST_START))
  }

  // Keycloak reaches the app at `callbackHost`, which is not localhost under Docker Desktop.
  const urlsFor = (callbackHost: string): AppUrls => ({
    GREETINGS_URL: `http://localhost:${appPort}`,
    REALMGATE_CALLBACK_URL: `http://${callbackHost}:${appPort}`,
  })
  const keycloak = await launchKeycloak({
    callsBack: true,
    port: Number(process.env.KEYCLOAK_PORT ?? 8080),
    realmFiles: [`${EXAMPLE_FOLDER}/greetings-realm.json`],
    placeholders: urlsFor,
    databaseFolder,
  })
  const urls = urlsFor(keycloak.callbackHost)
  if (readState() === toState(urls)) return keycloak
  try {
    // The realm file is imported only once, so a new port must be set through the admin API.
    if (!isFirstStart) await updateClientUrls(keycloak.url, urls)
  } catch (error) {
    await keycloak.stop()
    throw error
  }
  writeFileSync(stateFile, toState(urls))
  return keycloak
}

async function updateClientUrls(keycloakUrl: string, urls: AppUrls): Promise<void> {
  async function call(path: string, init: RequestInit): Promise<Response> {
    const response = await fetch(keycloakUrl + path, init)
    if (response.ok) return response
    throw new Error(
      `The realm could not be moved to ${urls.GREETINGS_URL}: ${path} responded with ${response.status}. Start with the earlier PORT.`,
    )
  }
  const login = await call('/realms/master/protocol/openid-connect/token', {
    method: 'POST',
    body: new URLSearchParams(
      'grant_type=password&client_id=admin-cli&username=admin&password=admin',
    ),
  })
  const { access_token: token } = (await login.json()) as { access_token: string }
  const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' }
  const clientsPath = '/admin/realms/greetings/clients'
  const found = await call(`${clientsPath}?clientId=greetings`, { headers })
  const [client] = (await found.json()) as [Client]
  const body = JSON.stringify({
    ...client,
    redirectUris: [`${urls.GREETINGS_URL}/auth/callback`],
    baseUrl: `${urls.GREETINGS_URL}/`,
    adminUrl: `${urls.REALMGATE_CALLBACK_URL}/auth`,
    attributes: {
      ...client.attributes,
      'backchannel.logout.url': `${urls.REALMGATE_CALLBACK_URL}/auth/backchannel-logout`,
    },
  })
  await call(`${clientsPath}/${client.id}`, { method: 'PUT', headers, body })
}
