// Authenticates the client of a request (RFC 6749, section 2.3; RFC 7523). Without a realm file,
// any client with any credential passes.
import { unescape } from 'node:querystring'
import { importJWK, jwtVerify, type JWK, decodeProtectedHeader } from 'jose'
import { show } from '../../lib/show.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import type { ClientJson } from '../../realm/model/representation.js'
import { inlineKeysOf, secretOf } from '../clients.js'
import { OAuthError } from './oauth-error.js'

export interface CallingClient {
  readonly id: string
  /** `undefined` without a realm file, and for a bearer-only client, which gets no tokens. */
  readonly client: Client | undefined
  readonly isPublic: boolean
}

const invalidClient = (description: string): OAuthError =>
  new OAuthError(401, 'invalid_client', description)

export async function authenticateClient(
  realm: RealmModel | undefined,
  form: URLSearchParams,
  authorization = '',
): Promise<CallingClient> {
  const basic = Buffer.from(/^basic (.+)/i.exec(authorization)?.[1] ?? '', 'base64').toString()
  const [, basicId, basicSecret] = /^([^:]*):(.*)/s.exec(basic) ?? []
  const id = basicId === undefined ? form.get('client_id') : unescape(basicId)
  if (!id) throw invalidClient('The request names no client')
  const secret = basicSecret ?? form.get('client_secret')
  const assertion = form.get('client_assertion')
  if (!realm) return { id, client: undefined, isPublic: secret === null && assertion === null }

  const json = realm.json.clients?.find(({ clientId }) => clientId === id)
  if (!json || json.enabled === false) {
    throw invalidClient(`The realm file has no enabled client ${show(id)}`)
  }
  const isPublic = json.publicClient === true
  if (!isPublic && assertion !== null) await checkAssertion(json, assertion)
  else if (!isPublic) checkSecret(json, secret)
  return { id, client: realm.clients.find((client) => client.id === id), isPublic }
}

function checkSecret(json: ClientJson, sent: string | null): void {
  // HTTP Basic credentials should be percent-encoded, but curl's -u does not encode them.
  const spellings = sent === null ? [] : [sent, unescape(sent)]
  if (spellings.some((secret) => secret === secretOf(json) || secret === json.secret)) return
  const fix =
    secretOf(json) === json.secret
      ? 'Use the one in the realm file'
      : 'The realm file gives none, so it is the client id followed by "-secret"'
  throw invalidClient(`The secret of ${show(json.clientId)} is wrong. ${fix}`)
}

/** Only keys in the file itself are used, so that no other server is ever called. */
async function checkAssertion(json: ClientJson, assertion: string): Promise<void> {
  const keys = inlineKeysOf(json)
  if (!keys) {
    throw invalidClient(
      `The realm file has no public key of ${show(json.clientId)} in jwks.string, so tests must use a secret for it`,
    )
  }
  const isSignedBy = async (jwk: JWK): Promise<unknown> =>
    jwtVerify(assertion, await importJWK(jwk, decodeProtectedHeader(assertion).alg), {
      subject: json.clientId,
    })
  await Promise.any(keys.map(isSignedBy)).catch(() => {
    throw invalidClient(`The assertion is not signed by a key of ${show(json.clientId)}`)
  })
}
