import { createInterface } from 'node:readline/promises'
import { Writable } from 'node:stream'
import { realmNameOf } from '../inspect/simulation.js'
import { isObject, isNonEmptyString } from '../lib/json.js'
import { messageOf, show } from '../lib/show.js'
import { InputError } from '../lib/text-file.js'
import { isLoopback } from '../lib/url.js'
import type { Registration } from '../registration.js'
import { fetchThrough, type Fetch } from '../service/proxy.js'
import { readSettings, type Variables } from '../service/settings.js'
import { parseCall, type Command } from './command.js'
import { DEMO_AUDIENCE, DEMO_CLIENT, DEMO_ISSUER } from './demo.js'
import { loadTarget, TARGET_FLAGS, variablesWith } from './target.js'
import { printable, printJson } from './terminal.js'

const SERVICE_ACCOUNT = 'service-account-'
const TIMEOUT_MS = 10_000

export const command: Command = {
  help: `Usage: realmgate token <user> [flags]

Prints an access token from the demo realm or the dev issuer:

  curl -H "Authorization: Bearer $(realmgate token admin)" http://localhost:3000/admin/something

The password is REALMGATE_PASSWORD; else it is asked for. On this machine the user's name is tried in its place,
for the demo realm or where there is no terminal.
For the user ${SERVICE_ACCOUNT}<client>, it is that client's secret.

  --ask                 Ask for the password in any case
  --client <id>         The client, which must allow the password grant (${DEMO_CLIENT})
  --scope <scopes>      Optional client scopes to ask for
  --issuer <url>        In place of KEYCLOAK_ISSUER (${DEMO_ISSUER})
  --internal-url <url>  In place of KEYCLOAK_INTERNAL_URL
  --app <module>        Take the issuer from your own app
  --json                Print the whole token response`,

  async run(args) {
    const {
      values: flags,
      positionals: [username],
    } = parseCall(
      args,
      {
        ...TARGET_FLAGS,
        ask: { type: 'boolean' },
        client: { type: 'string' },
        scope: { type: 'string' },
      },
      1,
    )
    if (!username) throw new InputError('name the user, as in "realmgate token admin"')
    const variables = variablesWith(flags)
    const { realmUrl, send } =
      flags.app === undefined ? await realmFrom(variables) : realmOf((await loadTarget(flags))[0])
    if (realmUrl === undefined)
      throw new InputError('the app has only tenants. Leave out --app and give --issuer')
    if (realmUrl.startsWith('http:') && !isLoopback(realmUrl))
      throw new InputError(
        `${realmUrl} is plain HTTP to another machine, so no password is sent there`,
      )

    const client = username.startsWith(SERVICE_ACCOUNT)
      ? username.slice(SERVICE_ACCOUNT.length)
      : undefined
    // A guess would count as a failed login on a real server.
    const mayGuess =
      isLoopback(realmUrl) && (realmNameOf(realmUrl) === 'demo' || !process.stdin.isTTY)
    const given =
      variables.REALMGATE_PASSWORD ||
      (mayGuess ? (client === undefined ? username : `${client}-secret`) : undefined)
    const secret = flags.ask || given === undefined ? await askPassword(username) : given
    const form = new URLSearchParams(
      client === undefined
        ? {
            grant_type: 'password',
            client_id: flags.client ?? DEMO_CLIENT,
            username,
            password: secret,
          }
        : { grant_type: 'client_credentials', client_id: client, client_secret: secret },
    )
    if (flags.scope !== undefined) form.set('scope', flags.scope)

    // A proxy is another machine too.
    const answer = await request(
      isLoopback(realmUrl) ? fetch : send,
      `${realmUrl}/protocol/openid-connect/token`,
      form,
    )
    if (flags.json) printJson(answer)
    else if (isNonEmptyString(answer.access_token)) console.log(printable(answer.access_token))
    else
      console.error(
        printable(
          `realmgate: no token from ${realmUrl}: ${show(answer.error_description ?? answer.error)}`,
        ),
      )
    return isNonEmptyString(answer.access_token) ? 0 : 1
  },
}

interface WayToRealm {
  readonly realmUrl: string | undefined
  readonly send: Fetch
}

const realmOf = ({ realms, settings }: Registration): WayToRealm => ({
  realmUrl: realms.configured[0]?.keys.address.internalUrl,
  send: settings.fetch ?? fetch,
})

async function realmFrom({
  KEYCLOAK_ISSUER,
  KEYCLOAK_INTERNAL_URL,
  KEYCLOAK_PROXY_URL,
}: Variables): Promise<WayToRealm> {
  const settings = readSettings({
    KEYCLOAK_ISSUER: KEYCLOAK_ISSUER || DEMO_ISSUER,
    KEYCLOAK_INTERNAL_URL,
    KEYCLOAK_PROXY_URL,
    KEYCLOAK_AUDIENCE: DEMO_AUDIENCE,
  })
  return {
    realmUrl: settings.KEYCLOAK_INTERNAL_URL ?? settings.KEYCLOAK_ISSUER,
    send: await fetchThrough(settings.KEYCLOAK_PROXY_URL),
  }
}

async function request(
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
    const answer: unknown = await response.json().catch(() => undefined)
    return isObject(answer)
      ? answer
      : {
          error: 'unreachable',
          error_description: `it answered ${response.status}, and not in JSON`,
        }
  } catch (error) {
    const cause =
      error instanceof Error && isObject(error.cause) && isNonEmptyString(error.cause.code)
        ? error.cause.code
        : messageOf(error)
    return {
      error: 'unreachable',
      error_description: `it cannot be reached (${cause}). Start Keycloak, or realmgate dev`,
    }
  }
}

async function askPassword(username: string): Promise<string> {
  if (!process.stdin.isTTY)
    throw new InputError('there is no terminal to ask for the password on. Set REALMGATE_PASSWORD')
  const reader = createInterface({
    input: process.stdin,
    output: new Writable({ write: (_chunk, _encoding, done) => done() }),
    terminal: true,
  })
  process.stderr.write(`Password of ${printable(username)}: `)
  try {
    return await reader.question('')
  } catch {
    throw new InputError('no password was given')
  } finally {
    reader.close()
    process.stderr.write('\n')
  }
}
