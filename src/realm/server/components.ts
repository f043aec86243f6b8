// Reads a live realm's components, such as directories, keys and the user profile. Keycloak masks
// their secrets.
import { createPublicKey } from 'node:crypto'
import { isObject } from '../../lib/json.js'
import { toList } from '../../lib/list.js'
import type { ComponentJson } from '../model/representation.js'
import type { AdminReader } from './admin-reader.js'

type Components = Record<string, ComponentJson[]>

/** Returns them as a tree, as a realm file has them. */
export async function readComponents(reader: AdminReader, realmId: string): Promise<Components> {
  const [listed, { keys }] = await Promise.all([reader.list('/components'), reader.get('/keys')])
  // Only its public key shows the size of an imported key.
  const keySizes = new Map(
    toList(keys)
      .filter(isObject)
      .filter(({ type }) => type === 'RSA')
      .map(({ providerId, publicKey }) => [
        providerId,
        createPublicKey({
          key: Buffer.from(String(publicKey), 'base64'),
          format: 'der',
          type: 'spki',
        }).asymmetricKeyDetails?.modulusLength,
      ]),
  )
  function childrenOf(parentId: string): Components {
    const byType = new Map<string, ComponentJson[]>()
    for (const component of listed.filter((each) => each.parentId === parentId)) {
      const { id, providerType, config } = component
      byType.set(String(providerType), [
        ...toList(byType.get(String(providerType))),
        {
          ...component,
          config: {
            ...(isObject(config) && config),
            ...(keySizes.has(id) && { keySize: [keySizes.get(id)] }),
          },
          subComponents: childrenOf(id),
        },
      ])
    }
    return Object.fromEntries(byType)
  }
  return childrenOf(realmId)
}
