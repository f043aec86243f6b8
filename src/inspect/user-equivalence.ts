// Which users must get the same statuses, so that a large realm needs few tokens.
import { flatten, rolesNamed, type Requirement } from '../access/requirement.js'
import { toList } from '../lib/list.js'
import { attributeOf } from '../realm-file/attributes.js'
import { pathOf } from '../realm-file/claim-values.js'
import { mappersOf, type Client } from '../realm-file/clients.js'
import { dottedRole } from '../realm-file/mappers.js'
import type { User } from '../realm-file/model.js'
import { expand, roleOf, type RoleId } from '../realm-file/roles.js'
import type { Simulation } from './simulation.js'

/** Those that a decision reads. */
const DECIDING_CLAIMS = [
  'sub',
  'aud',
  'azp',
  'realm_access',
  'resource_access',
  'groups',
  'organization',
  'cnf',
  'nbf',
]

/** Gives a function whose result is the same for two users only if all their tokens through this client are judged alike. It knows nothing of `rolesFrom`. */
export function likenessFor(
  { model, realm }: Simulation,
  client: Client,
  requirements: readonly Requirement[],
): (user: User) => string {
  const all = requirements.flatMap(flatten)
  const names = [
    ...all.flatMap(rolesNamed).map((role) => (typeof role === 'string' ? role : role.name)),
    ...all.flatMap(({ anyGroup, organization }) => [
      ...toList(anyGroup),
      ...toList(organization?.alias).map(String),
    ]),
  ]
  const audiences = toList(realm.options.audience)
  const mappers = mappersOf(client)
  const deciding = mappers.filter(({ config }) =>
    DECIDING_CLAIMS.includes(pathOf(config?.['claim.name'] ?? '')[0] ?? ''),
  )
  const renamed = mappers.flatMap(({ config }) =>
    config?.['new.role.name'] === undefined ? [] : dottedRole(config.role),
  )
  const gates = [...client.defaultScopes, ...client.optionalScopes].filter(
    ({ roles }) => roles.size > 0,
  )
  // A mapper can put a prefix before a name. And where a list is cut to its first item, every item counts.
  const isUnusual = deciding.some(
    ({ protocolMapper = '', config = {} }) =>
      (/role-mapper$/.test(protocolMapper) && config.multivalued !== 'true') ||
      (/^(aud|azp|organization)/.test(config['claim.name'] ?? '') &&
        /role|group-membership/.test(protocolMapper) &&
        !protocolMapper.includes('organization')),
  )
  const counts = (name: string): boolean => isUnusual || names.some((asked) => asked.endsWith(name))

  // One bit for each thing that can make a difference.
  const bits = new Map<string, bigint>()
  const bitFor = (trait: string): bigint =>
    bits.get(trait) ?? (bits.set(trait, 1n << BigInt(bits.size)).get(trait) as bigint)
  const ofOneRole = remembered((id: RoleId): bigint => {
    const role = roleOf(id)
    const opened = gates.filter(({ roles }) => roles.has(id))
    if (client.roles?.has(id) === false && opened.length === 0) return 0n
    if (counts(typeof role === 'string' ? role : role.name) || renamed.includes(id))
      return bitFor(`role ${id}`)
    // Any role of the API's own client brings its audience.
    const traits = [
      ...opened.map(({ name }) => `scope ${name}`),
      ...(typeof role !== 'string' && audiences.includes(role.client)
        ? [`audience ${role.client}`]
        : []),
    ]
    return union(traits.map(bitFor))
  })
  const ofRole = remembered((id: RoleId) => union([...expand(model.roles, [id])].map(ofOneRole)))
  const ofGroup = remembered((path: string): bigint => {
    const group = model.groups.get(path)
    return (
      union(toList(group?.roles).map(ofRole)) |
      (counts(group?.json.name ?? '') ? bitFor(`group ${path}`) : 0n)
    )
  })
  const attributes = deciding
    .filter(({ config }) => config?.['user.attribute'] !== undefined)
    .filter(({ protocolMapper = '' }) => !/role/.test(protocolMapper))

  return (user) => {
    let mask = 0n
    for (const id of user.roles) mask |= ofRole(id)
    for (const path of user.groups) mask |= ofGroup(path)
    const traits = mask.toString(16)
    if (attributes.length === 0 && !user.memberships) return traits
    const values = attributes.map(({ protocolMapper, config = {} }) => {
      const name = config['user.attribute'] ?? ''
      if (protocolMapper !== 'oidc-usermodel-attribute-mapper')
        return config['claim.name'] === 'sub' && ['id', 'username'].includes(name)
          ? ''
          : user.username
      const found = attributeOf(model, user, name, config['aggregate.attrs'] === 'true')
      return config['claim.name'] === 'sub' && config['jsonType.label'] === 'String'
        ? Boolean(found[0])
        : found
    })
    return (
      traits +
      JSON.stringify([
        values,
        user.memberships?.map(({ organization, groups }) => [
          organization.alias,
          groups.map(({ path }) => path),
        ]),
      ])
    )
  }
}

const union = (masks: readonly bigint[]): bigint => masks.reduce((all, mask) => all | mask, 0n)

function remembered<T>(work: (key: string) => T): (key: string) => T {
  const known = new Map<string, T>()
  return (key) => known.get(key) ?? (known.set(key, work(key)).get(key) as T)
}
