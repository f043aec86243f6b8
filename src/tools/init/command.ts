import { buildNewRealm, type CallingClient } from './new-realm.js'
import { realmNameOf } from '../../lib/url.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import { isLoopback, isPlainUrl, withoutTrailingSlash } from '../../lib/url.js'
import { BUILT_IN_CLIENTS } from '../../realm/model/built-ins.js'
import { toRealmFileText } from '../../realm/file/write.js'
import { CREDENTIAL_VARIABLES } from '../../service/settings.js'
import { parseCommandLine, type Command } from '../cli/command.js'
import { findTrustedRealm } from '../analysis/simulation.js'
import { bootTarget, issuersOf } from '../cli/realm-flags.js'
import { SECRETS_FLAG, SECRETS_HELP, warnOfPlaceholders } from '../cli/realm-notes.js'
import { APP_FLAGS, APP_HELP, noteIfDemoRoutes, readVariablesWithFlags } from '../cli/target.js'
import { printJsonText, printNote } from '../cli/terminal.js'

export const command: Command = {
  help: `Usage: realmgate init --app <module> [--web <id>=<url>] [--spa <id>=<url>] [--job <id>] [flags] > realm.json

Prints a new realm file with what your app needs: roles, groups, the audience, narrow scope mappings, PKCE,
logout settings and events. The realm is named as in the issuer. Repeat a flag for each client that calls the API.

  --web <id>=<url>      A web app with a server, which returns to <url>/auth/callback
  --spa <id>=<url>      A single-page app at <url>
  --job <id>            A service account, with no user
  --realm-name <name>   Which realm to print, if the app trusts several, or has tenants
${SECRETS_HELP}
${APP_HELP}`,

  async run(args) {
    const list = { type: 'string', multiple: true } as const
    const { values: flags } = parseCommandLine(args, {
      ...APP_FLAGS,
      ...SECRETS_FLAG,
      web: list,
      spa: list,
      job: list,
      'realm-name': { type: 'string' },
    })
    const clients: CallingClient[] = [
      ...toList(flags.web).map((text) => parseLoginClient('web', text)),
      ...toList(flags.spa).map((text) => parseLoginClient('spa', text)),
      ...toList(flags.job).map((id) => ({ type: 'job', id }) as const),
    ]
    assertUsableIds(clients.map(({ id }) => id))
    // A new realm has no secret yet, and an app with `watch` does not boot without one.
    const variables = readVariablesWithFlags(flags)
    if (flags.app !== undefined && !CREDENTIAL_VARIABLES.some((name) => variables[name])) {
      process.env.KEYCLOAK_CLIENT_SECRET = 'not used'
    }
    const target = await bootTarget(flags)
    const names = [...new Set(issuersOf(target).map(realmNameOf))]
    const name = flags['realm-name'] ?? names[0]
    if (!target.hasIssuer || name === undefined) {
      throw new InputError('init needs --issuer or KEYCLOAK_ISSUER, which names the realm')
    }
    noteIfDemoRoutes(flags)

    const trusting = await Promise.all(
      target.registrations.map(async (registration) =>
        toList(await findTrustedRealm(registration, name)).map((realm) => ({
          registration,
          realm,
        })),
      ),
    )
    const [chosen, ...others] = trusting.flat()
    if (!chosen || (names.length > 1 && flags['realm-name'] === undefined)) {
      throw new InputError(
        target.registrations.some(({ realms }) => realms.configured.length > 0)
          ? `the app trusts ${show(names)}. Choose one with --realm-name`
          : `the app's tenants.resolve does not know the realm ${show(name)}`,
      )
    }
    const { registration, realm } = chosen
    if (others.length > 0) {
      throw new InputError(
        `several instances of the plugin trust ${show(name)}. Pass a module that registers only one`,
      )
    }
    if (clients.length === 0 && registration.browserClients.length === 0) {
      throw new InputError('name the clients that call the API, with --web, --spa or --job')
    }
    const excluded = clients.find(
      ({ id }) => realm.options.authorizedParties?.includes(id) === false,
    )
    if (excluded) {
      throw new InputError(
        `the app would refuse the tokens of ${show(excluded.id)}, which its authorizedParties option leaves out`,
      )
    }
    const publicClient = clients.find(
      ({ type, id }) =>
        type === 'spa' &&
        [realm.client, ...registration.browserClients.map(({ client }) => client)].some(
          (own) => own?.label.clientId === id,
        ),
    )
    if (publicClient) {
      throw new InputError(
        `the app has a credential for ${show(publicClient.id)}, so that client cannot be public. Give --spa another id`,
      )
    }

    const { json, secrets, nextSteps } = buildNewRealm(name, registration, realm, {
      clients,
      secretsFromEnv: flags['secrets-from-env'] === true,
    })
    printJsonText(toRealmFileText(json))
    warnOfPlaceholders(secrets.names)
    for (const step of nextSteps) printNote(`after the import: ${step}`)
    return 0
  },
}

function parseLoginClient(type: 'web' | 'spa', text: string): CallingClient {
  const [, id = '', url = ''] = /^([^=]+)=(.*)$/.exec(text) ?? []
  if (!isPlainUrl(url) || url.includes('*')) {
    throw new InputError(
      `--${type} takes a client's id and its exact address, such as shop=https://shop.example`,
    )
  }
  if (!url.startsWith('https:') && !isLoopback(url)) {
    throw new InputError(`the address of ${show(id)} must use HTTPS, unless it is on this machine`)
  }
  return { type, id, url: withoutTrailingSlash(new URL(url).href) }
}

function assertUsableIds(ids: readonly string[]): void {
  for (const [index, id] of ids.entries()) {
    if (id.trim() === '' || id.includes('=')) throw new InputError("--job takes only a client's id")
    if (BUILT_IN_CLIENTS.includes(id)) {
      throw new InputError(`${show(id)} is one of Keycloak's own clients. Choose another id`)
    }
    if (ids.indexOf(id) !== index) throw new InputError(`the client ${show(id)} is named twice`)
  }
}
