// Signs the test issuer's tokens, and remembers what each was issued for.
import { hash, randomUUID } from 'node:crypto'
import {
  calculateJwkThumbprint,
  decodeJwt,
  exportJWK,
  generateKeyPair,
  SignJWT,
  type CryptoKey,
  type JWK,
} from 'jose'
import { LRUCache } from 'lru-cache'
import { isFiniteNumber, type Json } from '../../lib/json.js'
import { hasSession } from '../../realm/model/token-simulation.js'
import { accessTokenClaims, introspectedClaims, type Grant, type IssuerSetup } from './claims.js'
import { isActive, tokenUserOf } from './directory.js'

/** A token that is evicted still has a valid signature, but is no longer active. */
const MAX_REMEMBERED_TOKENS = 100_000
/** Keycloak's default for SSO Session Idle. */
const DEFAULT_IDLE_SECONDS = 1800
/** The claims of an access token that its ID token lacks. */
const ACCESS_ONLY_CLAIMS = ['realm_access', 'resource_access', 'scope', 'allowed-origins']

export type TokenType = 'access' | 'refresh' | 'id'

export interface IssuedToken {
  readonly type: TokenType
  readonly grant: Grant
  readonly claims: Json
}

export interface SigningKey {
  readonly privateKey: CryptoKey
  readonly jwk: JWK
}

export async function generateSigningKey(): Promise<SigningKey> {
  const { privateKey, publicKey } = await generateKeyPair('RS256')
  const jwk = await exportJWK(publicKey)
  return {
    privateKey,
    jwk: { ...jwk, kid: await calculateJwkThumbprint(jwk), alg: 'RS256', use: 'sig' },
  }
}

export class Tokens {
  readonly #setup: IssuerSetup
  /** The first one signs. */
  readonly #keys: [SigningKey, ...SigningKey[]]
  readonly #issued = new LRUCache<string, Omit<IssuedToken, 'claims'>>({
    maxSize: MAX_REMEMBERED_TOKENS,
    sizeCalculation: () => 1,
  })

  constructor(setup: IssuerSetup, key: SigningKey) {
    this.#setup = setup
    this.#keys = [key]
  }

  get publicKeys(): JWK[] {
    return this.#keys.map(({ jwk }) => jwk)
  }

  async rotateKey(): Promise<void> {
    this.#keys.unshift(await generateSigningKey())
  }

  accessToken(grant: Grant): Promise<string> {
    return this.#sign('access', grant, accessTokenClaims(this.#setup, grant))
  }

  /** Returns the token endpoint's response. `nonce` is that of the login request. */
  async response(grant: Grant, nonce?: string): Promise<Json> {
    const claims = accessTokenClaims(this.#setup, grant)
    const { client, clientId, session, scopes, exchangedFor } = grant
    const response: Json = {
      access_token: await this.#sign('access', grant, claims),
      expires_in: Number(claims.exp) - Number(claims.iat),
      token_type: 'Bearer',
      scope: claims.scope,
    }
    if (exchangedFor) return response
    const common = { sub: session.account.id, azp: clientId, sid: session.id, jti: randomUUID() }
    if (scopes.includes('openid')) {
      const identity = Object.entries(introspectedClaims(this.#setup, grant, claims)).filter(
        ([name]) => !ACCESS_ONLY_CLAIMS.includes(name),
      )
      const idClaims = {
        ...Object.fromEntries(identity),
        ...common,
        typ: 'ID',
        aud: clientId,
        nonce,
      }
      response.id_token = await this.#sign('id', grant, idClaims)
    }
    const isRefreshable = client
      ? hasSession(client, tokenUserOf(session.account)) &&
        client.json.attributes?.['use.refresh.tokens'] !== 'false'
      : session.authTime !== undefined
    if (!isRefreshable) return response
    const { url, realm } = this.#setup
    const idleSeconds = realm?.json.ssoSessionIdleTimeout || DEFAULT_IDLE_SECONDS
    const iat = Number(claims.iat)
    const refreshClaims = {
      ...common,
      typ: 'Refresh',
      iss: url,
      aud: url,
      iat,
      exp: iat + idleSeconds,
    }
    return {
      ...response,
      refresh_token: await this.#sign('refresh', grant, refreshClaims),
      refresh_expires_in: idleSeconds,
      session_state: session.id,
    }
  }

  /** Finds a token that this issuer has signed, even if it has expired or its session has ended. */
  find(token: string | null | undefined, type?: TokenType): IssuedToken | undefined {
    const found = token ? this.#issued.get(hash('sha256', token)) : undefined
    return token && found && found.type === (type ?? found.type)
      ? { ...found, claims: decodeJwt(token) }
      : undefined
  }

  findActive(token: string | null | undefined, type?: TokenType): IssuedToken | undefined {
    const found = this.find(token, type)
    if (!found) return undefined
    const { grant, claims } = found
    const hasExpired = isFiniteNumber(claims.exp) && Date.now() / 1000 > claims.exp
    return !hasExpired && !grant.isRevoked && isActive(grant.session) ? found : undefined
  }

  revoke(token: string): void {
    this.#issued.delete(hash('sha256', token))
  }

  async #sign(type: TokenType, grant: Grant, claims: Json): Promise<string> {
    const [{ privateKey, jwk }] = this.#keys
    const token = await new SignJWT(claims)
      .setProtectedHeader({ alg: 'RS256', typ: 'JWT', kid: jwk.kid })
      .sign(privateKey)
    this.#issued.set(hash('sha256', token), { type, grant })
    return token
  }
}
