// An export has no secrets and no addresses of servers, so it cannot declare providers and the like
// in Keycloak's own way: Keycloak would refuse them, or import them broken. It describes them in realm
// attributes, which mean nothing to Keycloak. Each is named `realmgate.v1.<subject>`, and holds JSON.
import * as v from 'valibot'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { DelegatedAdmins } from './admin-rights.js'
import { parseList } from './authorization.js'
import { nameOfProvider, providerSchema, type Provider } from './providers.js'
import type { RealmJson } from './representation.js'

const PREFIX = 'realmgate.v1.'
const names = v.array(v.string())
const entrySchema = v.object({
  provider: v.optional(providerSchema),
  digest: v.optional(v.string()),
  hiddenAttributes: v.optional(names),
  delegatedAdmins: v.optional(v.object({ roles: names, groups: names, users: names })),
})

export interface Described {
  readonly providers: readonly Provider[]
  /** The digests of the settings that are not simulated, by name. */
  readonly unexamined: ReadonlyMap<string, string>
  readonly delegatedAdmins: DelegatedAdmins | undefined
  /** The user attributes that are needed, but whose true values the admin API does not show. */
  readonly hiddenAttributes: readonly string[]
}

export function toExportAttributes({
  providers,
  unexamined,
  delegatedAdmins,
  hiddenAttributes,
}: Described): Record<string, string> {
  const entries: Array<[string, unknown]> = [
    ...providers.map((provider): [string, unknown] => [
      nameOfProvider(provider),
      { provider: v.parse(providerSchema, provider) },
    ]),
    ...[...unexamined].map(([name, digest]): [string, unknown] => [name, { digest }]),
  ]
  if (delegatedAdmins) entries.push(['delegated admins', { delegatedAdmins }])
  if (hiddenAttributes.length > 0) {
    entries.push(['hidden attributes', { hiddenAttributes: hiddenAttributes.toSorted() }])
  }
  return Object.fromEntries(entries.map(([name, entry]) => [PREFIX + name, JSON.stringify(entry)]))
}

export function readExportAttributes(
  { attributes = {} }: Pick<RealmJson, 'attributes'>,
  file: string,
): Described {
  const entries = Object.entries(attributes)
    .filter(([key]) => /^realmgate\.v\d+\./.test(key))
    .map(([key, text]) => {
      const result = v.safeParse(entrySchema, parseList(text)[0])
      if (key.startsWith(PREFIX) && result.success) {
        return { name: key.slice(PREFIX.length), ...result.output }
      }
      throw new InputError(
        `${file}: the attribute ${show(key)} is damaged, or is from a newer Realmgate. Export the realm again`,
      )
    })
  return {
    hiddenAttributes: entries.flatMap(({ hiddenAttributes = [] }) => hiddenAttributes),
    providers: entries.flatMap(({ provider }) => provider ?? []),
    unexamined: new Map(
      entries.flatMap(({ name, digest }) =>
        digest === undefined ? [] : [[name, digest] as const],
      ),
    ),
    delegatedAdmins: entries.find(({ delegatedAdmins }) => delegatedAdmins)?.delegatedAdmins,
  }
}
