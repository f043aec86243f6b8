// Checks that the key which signs a realm's tokens is one that the plugin accepts.
import { createPrivateKey } from 'node:crypto'
import { MIN_RSA_BITS } from '../../keycloak/keys/jwk.js'
import { toList } from '../../lib/list.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import { KEY_PROVIDERS } from '../../realm/model/unexamined.js'
import { error, type Problem } from '../analysis/check-problem.js'

const SIGNING_PROVIDERS = ['rsa', 'rsa-generated', 'java-keystore']

type Config = Readonly<Record<string, unknown>>

/** A component's config has a list for each key. */
const valueOf = (config: Config, key: string): string | undefined =>
  toList(config[key]).map(String)[0]

/**
 * Keycloak keeps a stored key, whatever `keySize` says. It stores one as base64, without PEM's
 * lines.
 */
function bitsOf(config: Config): number {
  const key = Buffer.from(
    valueOf(config, 'privateKey')?.replace(/-----.*?-----/g, '') ?? '',
    'base64',
  )
  try {
    return (
      createPrivateKey({ key, format: 'der', type: 'pkcs1' }).asymmetricKeyDetails?.modulusLength ??
      MIN_RSA_BITS
    )
  } catch {
    return Number(valueOf(config, 'keySize') ?? MIN_RSA_BITS)
  }
}

/** For each algorithm, the active key with the highest priority signs. */
export function checkKeySize({ json }: RealmModel, callingClients: readonly Client[]): Problem[] {
  const declared = toList(json.components?.[KEY_PROVIDERS])
  // Keycloak reads the key of a very old export only if the file has no key providers.
  const providers =
    declared.length > 0
      ? declared
      : [{ providerId: 'rsa', config: { privateKey: json.privateKey } }]
  const activeKeys = providers
    .filter(({ providerId }) => SIGNING_PROVIDERS.includes(String(providerId)))
    .map(({ config = {} }) => config)
    .filter(
      (config) => valueOf(config, 'enabled') !== 'false' && valueOf(config, 'active') !== 'false',
    )
    .sort((a, b) => Number(valueOf(b, 'priority') ?? 0) - Number(valueOf(a, 'priority') ?? 0))
  const algorithms = callingClients.map(
    (client) =>
      client.json.attributes?.['access.token.signed.response.alg'] ||
      json.defaultSignatureAlgorithm ||
      'RS256',
  )
  return [...new Set(algorithms)].flatMap((algorithm) => {
    const key = activeKeys.find((config) => (valueOf(config, 'algorithm') ?? 'RS256') === algorithm)
    return key && bitsOf(key) < MIN_RSA_BITS
      ? error(
          'key_too_short',
          `Tokens would be signed with an RSA key of ${bitsOf(key)} bits, which the API refuses`,
          `Under Realm settings > Keys > Add providers, add an rsa-generated key of at least ${MIN_RSA_BITS} bits with a higher priority.`,
        )
      : []
  })
}
