// Checks the browser plugin's options against a realm file.
import { toList } from '../lib/list.js'
import { show } from '../lib/show.js'
import { acceptsPostLogoutUri } from '../realm-file/redirect-uris.js'
import type { RealmJson } from '../realm-file/representation.js'
import type { BrowserClient } from '../registration.js'
import { warning, type Problem } from './check-problem.js'
import type { Simulation } from './simulation.js'

/** The kinds of identity provider that Keycloak can sign a user out of. */
const PROVIDERS_WITH_LOGOUT = ['oidc', 'keycloak-oidc', 'saml']
/** The client attributes that hold the address for a front-channel logout. */
const FRONT_CHANNEL_ATTRIBUTES = [
  'frontchannel.logout.url',
  'saml_single_logout_service_url_post',
  'saml_single_logout_service_url_redirect',
]

export function checkBrowserClients({ registration, realmModel }: Simulation): Problem[] {
  return registration.browserClients.flatMap((browserClient) =>
    browserClient.rpInitiatedLogout
      ? checkPostLogoutUri(realmModel.json, browserClient)
      : checkLogoutReach(realmModel.json, browserClient),
  )
}

/** Finds the identity providers and clients that hear of a logout only through the browser. */
function checkLogoutReach(json: RealmJson, { clientId }: BrowserClient): Problem[] {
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
  const fix = "Set the browser plugin's rpInitiatedLogout option."
  return [
    ...providers.map(({ alias }) =>
      warning(
        'logout_incomplete',
        `A sign-out does not reach the identity provider ${show(alias)}, so its users get back in without a password`,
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

function checkPostLogoutUri(json: RealmJson, { clientId, redirectUri }: BrowserClient): Problem[] {
  const client = json.clients?.find((candidate) => candidate.clientId === clientId)
  if (!client || acceptsPostLogoutUri(client, redirectUri)) return []
  return [
    warning(
      'logout_redirect_rejected',
      `Keycloak would reject ${redirectUri} as the return address of a sign-out, and show an error page`,
      `Add that address under Clients > ${show(clientId)} > Valid post logout redirect URIs.`,
    ),
  ]
}
