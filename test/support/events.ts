// Keycloak's messages about logouts, and DPoP proofs, for the loopback issuer.
import { createHash, randomUUID } from 'node:crypto'
import { calculateJwkThumbprint } from 'jose'
import { ask } from './app.js'
import { makeKey, now, sign } from './issuer.js'

export const EVENTS = { 'http://schemas.openid.net/event/backchannel-logout': {} }

export const logoutToken = (realm, claims, header = {}, key = realm.key) =>
  realm.token(
    { typ: 'Logout', aud: 'web', azp: undefined, events: EVENTS, exp: now() + 120, ...claims },
    { typ: 'logout+jwt', ...header },
    key,
  )

export const push = (realm, claims, key = realm.key) =>
  sign(
    {
      id: randomUUID(),
      expiration: now() + 30,
      resource: 'api',
      action: 'PUSH_NOT_BEFORE',
      notBefore: now(),
      ...claims,
    },
    key,
  )

export async function postLogout(app, token) {
  const form = {
    payload: `logout_token=${await token}`,
    headers: { 'content-type': 'application/x-www-form-urlencoded' },
  }
  return (await ask(app, 'POST /auth/backchannel-logout', undefined, form)).statusCode
}

export async function postPush(app, token, path = 'k_push_not_before') {
  return (
    await ask(app, `POST /auth/${path}`, undefined, {
      payload: await token,
      headers: { 'content-type': 'text/plain; charset=ISO-8859-1' },
    })
  ).statusCode
}

export async function dpopKey(alg = 'ES256', size = undefined) {
  const key = makeKey(alg, size)
  const jwk = key.publicKey.export({ format: 'jwk' })
  return {
    ...key,
    cnf: { jkt: await calculateJwkThumbprint(jwk) },
    proof: (htu, token, claims = {}, header = {}) =>
      sign(
        {
          jti: randomUUID(),
          htm: 'GET',
          htu,
          iat: now(),
          ath: token && createHash('sha256').update(token).digest('base64url'),
          ...claims,
        },
        key,
        { typ: 'dpop+jwt', kid: undefined, jwk, ...header },
      ),
  }
}

export const dpopHeaders = async (token, proof) => ({
  authorization: `DPoP ${token}`,
  ...(proof && { dpop: await proof }),
})
