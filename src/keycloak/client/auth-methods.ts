// Lists the ways in which a client's credential can be presented to Keycloak.
import { createPublicKey, hash } from 'node:crypto'
import * as v from 'valibot'
import { toList } from '../../lib/list.js'
import { isNonEmptyString } from '../../lib/json.js'
import { messageOf } from '../../lib/show.js'
import { withTimeout } from '../../lib/timeout.js'
import { CredentialSource, type SourceSettings } from './credential-source.js'
import { secretsSchema, type ClientOptions } from './options.js'
import { parsePrivateKey, signAssertion } from './private-key.js'

const ASSERTION_TYPE = 'urn:ietf:params:oauth:client-assertion-type:jwt-bearer'

/**
 * How a secret is sent: `client_secret_basic` or `client_secret_post` (RFC 6749, section 2.3.1).
 */
export type SecretTransport = 'basic' | 'form'

/** What a request needs in order to authenticate. */
export interface Authentication {
  readonly headers?: Record<string, string>
  readonly fields?: Record<string, string>
  /** The texts that must never reach a log. */
  readonly confidential: readonly string[]
}

/** One credential, presented in one way. */
export interface AuthMethod {
  /** Stays the same when the credential is loaded again. */
  readonly id: string
  readonly authenticate: () => Promise<Authentication> | Authentication
}

/** Both functions return the methods in order of preference. See `CredentialSource`. */
export interface AuthMethods {
  get: () => Promise<AuthMethod[]>
  reload: () => Promise<AuthMethod[]>
  readonly last?: AuthMethod[]
}

export interface AuthMethodSettings extends SourceSettings {
  readonly firstTransport: SecretTransport
  /**
   * The URLs that Keycloak may regard as the realm's issuer, and so expect as an assertion's `aud`.
   * Without a fixed hostname, that is the URL at which it is called.
   */
  readonly audiences: readonly string[]
  /** The methods of the client that this one replaces, in case the new function fails. */
  readonly previous: AuthMethod[] | undefined
}

export function authMethodsOf(options: ClientOptions, settings: AuthMethodSettings): AuthMethods {
  const { clientId, clientSecret, privateKey, clientAssertion } = options
  if (clientAssertion) {
    const methods = [assertionMethod(clientId, clientAssertion, settings.waitSeconds)]
    return { get: async () => methods, reload: async () => methods }
  }
  const credential = privateKey ?? clientSecret
  return new CredentialSource(
    async () => {
      const isFunction = typeof credential === 'function'
      const value = isFunction ? await credential() : credential
      return privateKey === undefined
        ? secretMethods(clientId, isFunction ? splitLines(value) : value, settings.firstTransport)
        : keyMethods(clientId, value, settings.audiences)
    },
    settings,
    settings.previous,
  )
}

/** A function may return the text of a file, which has one secret on each line. */
const splitLines = (value: unknown): unknown =>
  typeof value === 'string'
    ? value
        .split('\n')
        .map((line) => line.trim())
        .filter(Boolean)
    : value

function secretMethods(clientId: string, value: unknown, first: SecretTransport): AuthMethod[] {
  if (!v.is(secretsSchema, value)) {
    throw new TypeError('it must return a secret or a list of secrets, none of them empty')
  }
  const authenticate = (transport: SecretTransport, secret: string): Authentication => {
    const encoded = encodeURIComponent(secret)
    const basic = Buffer.from(`${encodeURIComponent(clientId)}:${encoded}`).toString('base64')
    const formEncoded = new URLSearchParams({ secret }).toString().slice('secret='.length)
    const confidential = [basic, secret, encoded, formEncoded]
    return transport === 'basic'
      ? { headers: { authorization: `Basic ${basic}` }, confidential }
      : { fields: { client_id: clientId, client_secret: secret }, confidential }
  }
  const transports: SecretTransport[] = [first, first === 'basic' ? 'form' : 'basic']
  return transports.flatMap((transport) =>
    [...new Set(toList<string>(value as string | string[]))].map((secret) => ({
      id: `${transport} ${hash('sha256', secret)}`,
      authenticate: () => authenticate(transport, secret),
    })),
  )
}

function keyMethods(clientId: string, value: unknown, audiences: readonly string[]): AuthMethod[] {
  let privateKey: ReturnType<typeof parsePrivateKey>
  try {
    privateKey = parsePrivateKey(value)
  } catch (error) {
    throw new TypeError(`its result ${messageOf(error)}`, { cause: error })
  }
  const { key, alg, kid } = privateKey
  const keyHash = hash('sha256', createPublicKey(key).export({ type: 'spki', format: 'der' }))
  return [...new Set(audiences)].map((audience) => ({
    id: JSON.stringify([keyHash, alg, kid, audience]),
    authenticate: async () =>
      withAssertion(clientId, await signAssertion(privateKey, clientId, audience)),
  }))
}

/** The function is called for each attempt, because Keycloak may accept a JWT only once. */
function assertionMethod(
  clientId: string,
  getAssertion: () => unknown,
  waitSeconds: number,
): AuthMethod {
  return {
    id: 'assertion',
    async authenticate() {
      const jwt = await withTimeout(waitSeconds, () => getAssertion())
      if (typeof jwt !== 'string' || !isNonEmptyString(jwt.trim())) {
        throw new TypeError('it must return a JWT as a string')
      }
      return withAssertion(clientId, jwt.trim())
    },
  }
}

const withAssertion = (clientId: string, jwt: string): Authentication => ({
  fields: { client_id: clientId, client_assertion_type: ASSERTION_TYPE, client_assertion: jwt },
  confidential: [jwt],
})
