// The ways in which a user gets more than the realm lists for them, on the real Keycloak.
import { randomUUID } from 'node:crypto'
import { bearer } from './app.js'
import { createRealm, grant, keycloakUrl } from './keycloak.js'
import { cookieJar } from './login-form.js'
import { person } from './realms.js'

export const ASKS_CODE = 'Keycloak asks for the code'
export const REDIRECT_URI = 'http://localhost/back'

/**
 * Runs the code flow, and resolves to the access token. `forms` are posted in turn to the pages that
 * Keycloak shows. Each realm has its own cookies, by its issuer, in `jars`.
 */
export async function browse(issuer, client_id, parameters, forms, jars = new Map()) {
  const common = { client_id, redirect_uri: REDIRECT_URI }
  const query = new URLSearchParams({
    ...common,
    response_type: 'code',
    scope: 'openid',
    ...parameters,
  })
  let [url, init] = [`${issuer}/protocol/openid-connect/auth?${query}`, {}]
  const remaining = [...forms]
  while (!url.startsWith(REDIRECT_URI)) {
    const [realm] = /^.*?\/realms\/[^/]+/.exec(url)
    if (!jars.has(realm)) jars.set(realm, cookieJar())
    const response = await jars.get(realm).fetch(url, init)
    const page = await response.text()
    const action = /action="([^"]+)"/.exec(page)?.[1].replaceAll('&amp;', '&')
    const next = response.headers.get('location') ?? (remaining.length > 0 && action)
    if (!next) {
      throw new Error(
        page.includes('name="otp"') ? ASKS_CODE : `Keycloak responded with ${response.status}`,
      )
    }
    init = response.headers.has('location')
      ? {}
      : { method: 'POST', body: new URLSearchParams(remaining.shift()) }
    url = new URL(next, url).href
  }
  const code = new URL(url).searchParams.get('code')
  return (
    await grant(issuer, {
      ...common,
      client_secret: `${client_id}-secret`,
      grant_type: 'authorization_code',
      code,
    })
  ).access_token
}

/** Creates a second realm with the user pat, and resolves to the identity provider `partner` for it. */
export async function createPartner(t) {
  const secret = randomUUID()
  const { issuer } = await createRealm(t, {
    realm: 'partner',
    enabled: true,
    users: [person('pat')],
    clients: [{ clientId: 'broker-of-shop', secret, redirectUris: [`${keycloakUrl}/*`] }],
  })
  return {
    alias: 'partner',
    providerId: 'oidc',
    enabled: true,
    config: {
      clientId: 'broker-of-shop',
      clientSecret: secret,
      clientAuthMethod: 'client_secret_post',
      authorizationUrl: `${issuer}/protocol/openid-connect/auth`,
      tokenUrl: `${issuer}/protocol/openid-connect/token`,
    },
  }
}

export const tokenOfPat = (issuer, client) =>
  browse(issuer, client, { kc_idp_hint: 'partner' }, [{ username: 'pat', password: 'pat' }])

/** Tries to set an attribute in the user's own account, as the account console does. */
export async function editOwnAttribute(realm, username, name, values) {
  const url = `${realm.issuer}/account`
  const token = await realm.token(username, { client_id: 'admin-cli' })
  const headers = {
    ...bearer(token),
    accept: 'application/json',
    'content-type': 'application/json',
  }
  const account = await (await fetch(url, { headers })).json()
  const body = JSON.stringify({ ...account, attributes: { ...account.attributes, [name]: values } })
  return (await fetch(url, { method: 'POST', headers, body })).ok
}

/** Calls the admin API as a user of the realm itself. */
export async function administerAs(realm, username, method, path, body) {
  const token = await realm.token(username, { client_id: 'admin-cli' })
  return fetch(`${keycloakUrl}/admin/realms/${realm.name}${path}`, {
    method,
    headers: { ...bearer(token), 'content-type': 'application/json' },
    body: JSON.stringify(body),
  })
}

/** Assigns a role of `realm-management`. Resolves to the function that takes it back. */
export async function grantRight(realm, username, right) {
  const client = await realm.clientId('realm-management')
  const path = `/users/${await realm.userId(username)}/role-mappings/clients/${client}`
  const roles = [await realm.admin('GET', `/clients/${client}/roles/${right}`)]
  await realm.admin('POST', path, roles)
  return () => realm.admin('DELETE', path, roles)
}

/** Adds a mapper to a client. Resolves to the function that removes it. */
export async function addMapper(realm, client, mapper) {
  const [path, id] = [
    `/clients/${await realm.clientId(client)}/protocol-mappers/models`,
    randomUUID(),
  ]
  await realm.admin('POST', path, { ...mapper, id })
  return () => realm.admin('DELETE', `${path}/${id}`)
}

export const EXECUTIONS = '/authentication/flows/step-up/executions'

/** Changes the step-up flow that `init` writes. Resolves to the function that undoes it. */
export async function removeSecondFactor(realm) {
  const code = (await realm.admin('GET', EXECUTIONS)).find(
    ({ providerId }) => providerId === 'auth-otp-form',
  )
  await realm.admin('POST', '/authentication/flows/step-up code/executions/execution', {
    provider: 'allow-access-authenticator',
  })
  const allow = (await realm.admin('GET', EXECUTIONS)).at(-1)
  await realm.admin('PUT', EXECUTIONS, { ...allow, requirement: 'REQUIRED' })
  await realm.admin('PUT', EXECUTIONS, { ...code, requirement: 'DISABLED' })
  return async () => {
    await realm.admin('PUT', EXECUTIONS, code)
    await realm.admin('DELETE', `/authentication/executions/${allow.id}`)
  }
}
