// Signs in at a realm whose browser flow has a one-time code for the level "gold".
import { createHmac } from 'node:crypto'
import { setTimeout as delay } from 'node:timers/promises'
import { guardedApp, handler, outcome } from './app.js'
import { admin, grant, keycloakUrl } from './keycloak.js'
import { cookieJar } from './login-form.js'
import { mapper, person } from './realms.js'

const STEP_UP = '401 step_up_required'
const ASKS_CODE = 'Keycloak asks for the code'
const SECRET = 'the-secret-of-the-code'
const CLIENT = { client_id: 'step-up', redirect_uri: 'http://localhost/back' }

export const OTP_CREDENTIAL = {
  type: 'otp',
  secretData: JSON.stringify({ value: SECRET }),
  credentialData: JSON.stringify({ subType: 'totp', digits: 6, period: 30, algorithm: 'HmacSHA1' }),
}

/** RFC 6238, with Keycloak's defaults. */
export function oneTimeCode() {
  const counter = Buffer.alloc(8)
  counter.writeBigUInt64BE(BigInt(Math.floor(Date.now() / 30_000)))
  const digest = createHmac('sha1', SECRET).update(counter).digest()
  return String((digest.readUInt32BE(digest.at(-1) & 15) & 0x7fffffff) % 1e6).padStart(6, '0')
}

/** Returns what a route with `{ acr: ['gold'], maxAgeSeconds }` says after each of several sign-ins in one browser. */
export async function attemptStepUp(t, realmName, audience) {
  const issuer = `${keycloakUrl}/realms/${realmName}`
  await admin('POST', `/${realmName}/clients`, {
    clientId: CLIENT.client_id,
    publicClient: true,
    redirectUris: [CLIENT.redirect_uri],
    protocolMappers: [mapper('oidc-audience-mapper', { 'included.client.audience': audience })],
  })
  const user = person('careful')
  user.credentials.push(OTP_CREDENTIAL)
  await admin('POST', `/${realmName}/users`, user)
  const app = await guardedApp(t, { issuer, audience, timeoutSeconds: 30 }, (app) =>
    app.get('/', { config: { access: { acr: ['gold'], maxAgeSeconds: 300 } } }, handler),
  )

  const jar = cookieJar()
  async function signIn(parameters, forms) {
    const query = new URLSearchParams({
      ...CLIENT,
      response_type: 'code',
      scope: 'openid',
      ...parameters,
    })
    let response = await jar.fetch(`${issuer}/protocol/openid-connect/auth?${query}`)
    for (const form of forms) {
      const action = /action="([^"]+)"/.exec(await response.text())[1].replaceAll('&amp;', '&')
      response = await jar.fetch(action, { method: 'POST', body: new URLSearchParams(form) })
    }
    const location = response.headers.get('location')
    if (!location) return /name="otp"/.test(await response.text()) ? ASKS_CODE : 'another page'
    const code = new URL(location).searchParams.get('code')
    return attempt({ grant_type: 'authorization_code', code })
  }
  let tokens
  async function attempt(parameters) {
    tokens = await grant(issuer, { ...CLIENT, ...parameters })
    return outcome(app, '/', tokens.access_token)
  }
  const password = { username: 'careful', password: 'careful' }
  const results = {
    password: await signIn({}, [password]),
    code: await signIn({ acr_values: 'gold' }, [{ otp: oneTimeCode() }]),
  }
  const { refresh_token } = tokens
  // Keycloak counts a level's age in whole seconds.
  await delay(1100)
  await signIn({ prompt: 'login' }, [password])
  return {
    ...results,
    refreshAfterPassword: await attempt({ grant_type: 'refresh_token', refresh_token }),
    goldAfterPassword: await signIn({ acr_values: 'gold' }, []),
  }
}

/** What `attemptStepUp` returns if the level needs its code every time. */
export const NEEDS_CODE = {
  password: STEP_UP,
  code: 'ok',
  refreshAfterPassword: STEP_UP,
  goldAfterPassword: ASKS_CODE,
}
