import type { RealmModel } from '../realm-file/model.js'

export type GrantResult =
  | { username: string; clientId: string }
  | { status: 400 | 401; error: string; error_description: string }

/**
 * Validates a token request (RFC 6749, sections 4.3 and 4.4) against the realm file's clients and
 * passwords.
 */
export function validateGrant(
  realm: RealmModel | undefined,
  form: URLSearchParams,
  authorization = '',
): GrantResult {
  const basic = /^basic (.+)/i.exec(authorization)?.[1]
  const [basicId, ...basicSecret] =
    basic === undefined ? [] : Buffer.from(basic, 'base64').toString().split(':')
  const client = realm?.clients.find(({ id }) => id === (basicId ?? form.get('client_id')))
  const secret = basic === undefined ? form.get('client_secret') : basicSecret.join(':')
  if (!realm || !client || (client.json.publicClient !== true && secret !== client.json.secret)) {
    return {
      status: 401,
      error: 'invalid_client',
      error_description: 'The realm file has no such client, or the secret is wrong',
    }
  }
  const type = form.get('grant_type')
  if (type !== 'password' && type !== 'client_credentials') {
    return {
      status: 400,
      error: 'unsupported_grant_type',
      error_description: 'The test issuer knows password and client_credentials',
    }
  }
  const isGrantAllowed =
    type === 'password'
      ? client.flows.password && client.json.consentRequired !== true
      : client.flows.serviceAccount
  if (!isGrantAllowed) {
    return {
      status: 400,
      error: 'unauthorized_client',
      error_description: `The client may not use the ${type} grant`,
    }
  }
  const user = realm.users.find(({ username, serviceAccountOf, json }) =>
    type === 'client_credentials'
      ? serviceAccountOf === client.id
      : username === form.get('username')?.toLowerCase() &&
        json.credentials?.some(({ value }) => value === form.get('password')),
  )
  if (user?.json.enabled !== true) {
    return { status: 400, error: 'invalid_grant', error_description: 'Invalid user credentials' }
  }
  return { username: user.username, clientId: client.id }
}
