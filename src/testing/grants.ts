import type { RealmModel } from '../realm-file/model.js'

export type GrantResult =
  | { username: string; clientId: string }
  | { statusCode: 400 | 401; error: string; error_description: string }

/**
 * Validates a token request (RFC 6749, sections 4.3 and 4.4) against the realm file's clients and
 * passwords. Returns who the token is for, or an OAuth error.
 */
export function validateGrant(
  realm: RealmModel | undefined,
  form: URLSearchParams,
  authorization = '',
): GrantResult {
  const basicCredentials = /^basic (.+)/i.exec(authorization)?.[1]
  const [basicId, ...basicSecretParts] =
    basicCredentials === undefined
      ? []
      : Buffer.from(basicCredentials, 'base64').toString().split(':')
  const client = realm?.clients.find(({ id }) => id === (basicId ?? form.get('client_id')))
  const secret =
    basicCredentials === undefined ? form.get('client_secret') : basicSecretParts.join(':')
  if (!realm || !client || (client.json.publicClient !== true && secret !== client.json.secret)) {
    return {
      statusCode: 401,
      error: 'invalid_client',
      error_description: 'The realm file has no such client, or the secret is wrong',
    }
  }
  const grantType = form.get('grant_type')
  if (grantType !== 'password' && grantType !== 'client_credentials') {
    return {
      statusCode: 400,
      error: 'unsupported_grant_type',
      error_description: 'The test issuer knows password and client_credentials',
    }
  }
  const isGrantAllowed =
    grantType === 'password'
      ? client.flows.password && client.json.consentRequired !== true
      : client.flows.serviceAccount
  if (!isGrantAllowed) {
    return {
      statusCode: 400,
      error: 'unauthorized_client',
      error_description: `The client may not use the ${grantType} grant`,
    }
  }
  const user = realm.users.find(({ username, serviceAccountOf, json }) =>
    grantType === 'client_credentials'
      ? serviceAccountOf === client.id
      : username === form.get('username')?.toLowerCase() &&
        json.credentials?.some(({ value }) => value === form.get('password')),
  )
  if (user?.json.enabled !== true) {
    return {
      statusCode: 400,
      error: 'invalid_grant',
      error_description: 'Invalid user credentials',
    }
  }
  return { username: user.username, clientId: client.id }
}
