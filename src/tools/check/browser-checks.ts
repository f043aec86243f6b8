// Checks the browser plugin's options against a realm file.
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import { acceptsPostLogoutUri, acceptsRedirectUri } from '../../realm/model/redirect-uris.js'
import type { ClientJson, RealmJson } from '../../realm/model/representation.js'
import type { BrowserClient } from '../../registration.js'
import { error, warning, type Problem } from '../analysis/check-problem.js'
import { checkAuthenticator } from './client-checks.js'
import type { Simulation } from '../analysis/simulation.js'

/** The kinds of identity provider that Keycloak can sign a user out of. */
const PROVIDERS_WITH_LOGOUT = ['oidc', 'keycloak-oidc', 'saml']
/** The client attributes that hold the address for a front-channel logout. */
const FRONT_CHANNEL_ATTRIBUTES = [
  'frontchannel.logout.url',
  'saml_single_logout_service_url_post',
  'saml_single_logout_service_url_redirect',
]

export function checkBrowserClients({ registration, realmModel: { json } }: Simulation): Problem[] {
  return registration.browserClients.flatMap((browserClient) => {
    const { label } = browserClient.client
    const client = json.clients?.find(({ clientId }) => clientId === label.clientId)
    return [
      ...checkAuthenticator(json, label),
      ...(client ? checkClient(client, browserClient) : [unknownClientWarning(label.clientId)]),
      ...(browserClient.rpInitiatedLogout ? [] : checkLogoutReach(json, label.clientId)),
    ]
  })
}

const unknownClientWarning = (clientId: string): Problem =>
  warning(
    'client_unknown',
    `The browser plugin signs in through the client ${show(clientId)}, which the realm lacks`,
    "Correct the browser plugin's clientId option, or create the client.",
  )

/** The addresses get only warnings, because `appUrl` may differ where the check runs. */
function checkClient(
  client: ClientJson,
  { redirectUri, rpInitiatedLogout, pushedAuthorization }: BrowserClient,
): Problem[] {
  const menuPath = `Clients > ${show(client.clientId)}`
  const problems: Problem[] = []
  if (!acceptsRedirectUri(client, redirectUri)) {
    problems.push(
      warning(
        'redirect_uri_rejected',
        `Keycloak would reject ${redirectUri} as the redirect URI, so nobody could sign in`,
        `Correct the browser plugin's appUrl option, or add that address under ${menuPath} > Valid redirect URIs.`,
      ),
    )
  }
  if (rpInitiatedLogout && !acceptsPostLogoutUri(client, redirectUri)) {
    problems.push(
      warning(
        'logout_redirect_rejected',
        `Keycloak would reject ${redirectUri} as the return address of a sign-out, and show an error page`,
        `Add that address under ${menuPath} > Valid post logout redirect URIs.`,
      ),
    )
  }
  if (
    !pushedAuthorization &&
    client.attributes?.['require.pushed.authorization.requests'] === 'true'
  ) {
    problems.push(
      error(
        'par_required',
        `The client ${show(client.clientId)} requires pushed authorization requests`,
        "Set the browser plugin's pushedAuthorization option.",
      ),
    )
  }
  return problems
}

/** Finds the identity providers and clients that hear of a logout only through the browser. */
function checkLogoutReach(json: RealmJson, clientId: string): Problem[] {
  const providers = toList(json.identityProviders).filter(
    ({ enabled, linkOnly, providerId = '', config }) =>
      enabled !== false &&
      linkOnly !== true &&
      PROVIDERS_WITH_LOGOUT.includes(providerId) &&
      String(config?.backchannelSupported) !== 'true',
  )
  const clients = toList(json.clients).filter(
    (client) =>
      client.clientId !== clientId &&
      client.enabled !== false &&
      client.frontchannelLogout === true &&
      FRONT_CHANNEL_ATTRIBUTES.some((name) => client.attributes?.[name]),
  )
  const fix = "Remove rpInitiatedLogout: false from the browser plugin's options."
  return [
    ...providers.map(({ alias }) =>
      warning(
        'logout_incomplete',
        `A sign-out does not reach the identity provider ${show(alias)}, so its users stay signed in there`,
        `${fix} Keycloak also needs the provider's logout URL, under Identity providers > ${show(alias)}.`,
      ),
    ),
    ...clients.map((client) =>
      warning(
        'logout_incomplete',
        `A sign-out does not reach the client ${show(client.clientId)}, which uses front-channel logout`,
        fix,
      ),
    ),
  ]
}
