// `realmgate token`: gets an access token with a user's password or a service account's secret.
// With `--app`, the realm comes from the "target", which is the app that the command inspects.
import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { isObject, isNonEmptyString } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { realmNameOf, isLoopback } from '../lib/url.js'
import type { PluginRegistration } from '../registration.js'
import { createProxyFetch, type Fetch } from '../service/proxy.js'
import { readSettings, type Variables } from '../service/settings.js'
import { codeGrantFor } from '../testing/keycloak/login-form.js'
import { parseCommandLine, type Command } from './cli/command.js'
import { DEMO_AUDIENCE, DEMO_CLIENT, DEMO_ISSUER, DEMO_PORT } from './cli/demo.js'
import { loadTarget, TARGET_FLAGS, readVariablesWithFlags } from './cli/target.js'
import { escapeControlChars, printJson } from './cli/terminal.js'

/** Keycloak names a client's service account with this prefix and the client's id. */
const SERVICE_ACCOUNT_PREFIX = 'service-account-'
const TIMEOUT_MS = 10_000

export const command: Command = {
  help: `Usage: realmgate token <user> [flags]

Prints an access token from a Keycloak realm (default: the demo realm), or from "realmgate dev":

  curl -H "Authorization: Bearer $(realmgate token admin)" http://localhost:3000/admin/something

The password comes from REALMGATE_PASSWORD. If that is not set, you are prompted for it.
A local issuer gets the username as the password instead, if the realm is the demo realm or there is no terminal.
For the user ${SERVICE_ACCOUNT_PREFIX}<client>, the password is that client's secret.

  --ask                 Always prompt for the password
  --client <id>         The client, which must allow the password grant (default: ${DEMO_CLIENT})
  --scope <scopes>      Optional client scopes to request
  --acr <level>         Sign in at this step-up level, through the login page of "realmgate dev"
  --issuer <url>        Overrides KEYCLOAK_ISSUER (default: ${DEMO_ISSUER})
  --internal-url <url>  Overrides KEYCLOAK_INTERNAL_URL
  --app <module>        Take the issuer from your own app
  --json                Print the whole token response`,

  async run(args) {
    const maxPositionals = 1
    const {
      values: flags,
      positionals: [username],
    } = parseCommandLine(
      args,
      {
        ...TARGET_FLAGS,
        ask: { type: 'boolean' },
        client: { type: 'string' },
        scope: { type: 'string' },
        acr: { type: 'string' },
      },
      maxPositionals,
    )
    if (!username) throw new InputError('the username is missing. Example: realmgate token admin')
    const variables = readVariablesWithFlags(flags)
    const { realmUrl, send } =
      flags.app === undefined
        ? await connectionFromVariables(variables)
        : connectionFromApp((await loadTarget(flags))[0])
    if (realmUrl === undefined) {
      throw new InputError(
        'the app has no fixed issuer, only tenants.resolve. Leave out --app and pass --issuer',
      )
    }
    if (realmUrl.startsWith('http:') && !isLoopback(realmUrl)) {
      throw new InputError(
        `${realmUrl} is plain HTTP to another machine, so no password is sent there`,
      )
    }

    const serviceClientId = username.startsWith(SERVICE_ACCOUNT_PREFIX)
      ? username.slice(SERVICE_ACCOUNT_PREFIX.length)
      : undefined
    // On a real server, a wrong guess would be recorded as a failed login. So the demo's default
    // password is tried only on loopback.
    const mayGuessPassword =
      isLoopback(realmUrl) && (realmNameOf(realmUrl) === 'demo' || !process.stdin.isTTY)
    // In the demo realm, a user's password is the username, and a client's secret is `<id>-secret`.
    const demoSecret = serviceClientId === undefined ? username : `${serviceClientId}-secret`
    const presetSecret = variables.REALMGATE_PASSWORD || (mayGuessPassword ? demoSecret : undefined)
    const secret =
      flags.ask || presetSecret === undefined ? await promptForPassword(username) : presetSecret
    const form = new URLSearchParams(
      serviceClientId === undefined
        ? {
            grant_type: 'password',
            client_id: flags.client ?? DEMO_CLIENT,
            username,
            password: secret,
          }
        : { grant_type: 'client_credentials', client_id: serviceClientId, client_secret: secret },
    )
    if (flags.scope !== undefined) form.set('scope', flags.scope)

    // Bypass any proxy for a loopback URL, so that the password does not leave this machine.
    const tokenResponse = await requestToken(
      isLoopback(realmUrl) ? fetch : send,
      `${realmUrl}/protocol/openid-connect/token`,
      flags.acr === undefined ? form : await withStepUp(realmUrl, form, flags.acr),
    )
    if (flags.json) printJson(tokenResponse)
    else if (isNonEmptyString(tokenResponse.access_token)) {
      console.log(escapeControlChars(tokenResponse.access_token))
    } else {
      console.error(
        escapeControlChars(
          `realmgate: no token from ${realmUrl}: ${show(tokenResponse.error_description ?? tokenResponse.error)}${flags.client === undefined && serviceClientId === undefined && tokenResponse.error === 'invalid_client' ? '. Name your client with --client' : ''}`,
        ),
      )
    }
    return isNonEmptyString(tokenResponse.access_token) ? 0 : 1
  },
}

/** Turns the form of a password grant, which cannot step up, into that of the code flow. */
async function withStepUp(
  realmUrl: string,
  form: URLSearchParams,
  acr: string,
): Promise<URLSearchParams> {
  const { username, password = '', client_id = '', scope = '' } = Object.fromEntries(form)
  if (username === undefined || !isLoopback(realmUrl)) {
    throw new InputError(
      '--acr is for a user of "realmgate dev", where a level needs no second factor',
    )
  }
  const grant = await codeGrantFor(realmUrl, { username, password }, (request) => ({
    ...request,
    client_id,
    scope: `openid ${scope}`.trim(),
    acr_values: acr,
  })).catch((error: unknown) => {
    throw new InputError(messageOf(error))
  })
  return new URLSearchParams({ ...grant, client_id })
}

/** Where and how to call the realm. */
interface RealmConnection {
  /** Undefined if the app has only tenants. */
  readonly realmUrl: string | undefined
  /** The `fetch` function to use, which may go through a proxy. */
  readonly send: Fetch
}

/** Uses the first realm in the plugin's options. */
const connectionFromApp = ({ realms, settings }: PluginRegistration): RealmConnection => ({
  realmUrl: realms.configured[0]?.keys.address.internalUrl,
  send: settings.fetch ?? fetch,
})

async function connectionFromVariables({
  KEYCLOAK_ISSUER,
  KEYCLOAK_INTERNAL_URL,
  KEYCLOAK_PROXY_URL,
  KEYCLOAK_PORT,
}: Variables): Promise<RealmConnection> {
  const settings = readSettings({
    // `realmgate dev` listens on KEYCLOAK_PORT.
    KEYCLOAK_ISSUER:
      KEYCLOAK_ISSUER ||
      DEMO_ISSUER.replace(`:${DEMO_PORT}`, `:${Number(KEYCLOAK_PORT) || DEMO_PORT}`),
    KEYCLOAK_INTERNAL_URL,
    KEYCLOAK_PROXY_URL,
    // `readSettings` requires an audience, though this command does not use one.
    KEYCLOAK_AUDIENCE: DEMO_AUDIENCE,
  })
  return {
    realmUrl: settings.KEYCLOAK_INTERNAL_URL ?? settings.KEYCLOAK_ISSUER,
    send: await createProxyFetch(settings.KEYCLOAK_PROXY_URL),
  }
}

/** Returns the token endpoint's JSON. A failed request becomes an OAuth-style error object. */
async function requestToken(
  send: Fetch,
  url: string,
  body: URLSearchParams,
): Promise<Record<string, unknown>> {
  try {
    const response = await send(url, {
      method: 'POST',
      body,
      redirect: 'manual',
      signal: AbortSignal.timeout(TIMEOUT_MS),
    })
    const json: unknown = await response.json().catch(() => undefined)
    return isObject(json)
      ? json
      : {
          error: 'unreachable',
          error_description: `it responded with ${response.status}, and the body is not a JSON object`,
        }
  } catch (error) {
    const cause =
      error instanceof Error && isObject(error.cause) && isNonEmptyString(error.cause.code)
        ? error.cause.code
        : messageOf(error)
    return {
      error: 'unreachable',
      error_description: `it cannot be reached (${cause}). Start Keycloak, or run "realmgate dev"`,
    }
  }
}

async function promptForPassword(username: string): Promise<string> {
  if (!process.stdin.isTTY) {
    throw new InputError('there is no terminal to prompt for the password. Set REALMGATE_PASSWORD')
  }
  const reader = createInterface({
    input: process.stdin,
    // Discard the echo, so that the password is not shown as it is typed.
    output: new Writable({ write: (_chunk, _encoding, done) => done() }),
    terminal: true,
  })
  process.stderr.write(`Password of ${escapeControlChars(username)}: `)
  try {
    return await reader.question('')
  } catch {
    throw new InputError('no password was given')
  } finally {
    reader.close()
    process.stderr.write('\n')
  }
}
