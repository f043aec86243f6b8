// A "source" is a set of people who can come by access without an administrator's help, such as those
// of an identity provider. A "grant" is one thing that they get or can choose.
import { describeRole } from '../../access/describe.js'
import { toList } from '../../lib/list.js'
import { show } from '../../lib/show.js'
import type { TokenUser } from '../../realm/model/attributes.js'
import type { Client } from '../../realm/model/clients.js'
import type { RealmModel } from '../../realm/model/model.js'
import type { Provider, ProviderMapper } from '../../realm/model/providers.js'
import { parseDottedRole, roleOf } from '../../realm/model/roles.js'
import { validationsOf } from '../../realm/model/user-profile.js'
import { madeUpUser } from '../analysis/callers.js'
import {
  chosenClaimsOf,
  editableClaimsOf,
  type ChosenClaim,
  type Control,
} from '../analysis/chosen-claims.js'
import type { Simulation } from '../analysis/simulation.js'

export interface Grant {
  readonly reason: string
  /** Differs whenever the settings behind the grant do. */
  readonly digest?: string
  readonly assignments?: Partial<TokenUser>
  readonly claims?: readonly ChosenClaim[]
}

export interface Source {
  readonly kind: Provider['kind'] | 'any user' | 'anyone who registers'
  /** A provider's name. */
  readonly name: string
  /** Whether these people need no account yet, and so start with a new user's roles and groups. */
  readonly isNew: boolean
  /** The grants that do not depend on a client. */
  readonly grants: readonly Grant[]
  readonly claimGrantsThrough: (simulation: Simulation, client: Client) => Grant[]
}

export function withGrants(user: TokenUser, grants: readonly Grant[]): TokenUser {
  const all = [user, ...grants.flatMap(({ assignments }) => assignments ?? [])]
  const memberships = all.flatMap(({ organizationMemberships }) => toList(organizationMemberships))
  return {
    ...user,
    roles: all.flatMap(({ roles }) => toList(roles)),
    groups: [...new Set(all.flatMap(({ groups }) => toList(groups)))],
    organizationMemberships: [...new Set(memberships.map(({ organization }) => organization))].map(
      (organization) => ({
        organization,
        groups: memberships.flatMap((each) =>
          each.organization === organization ? each.groups : [],
        ),
      }),
    ),
    json: {
      username: user.username ?? '',
      ...user.json,
      attributes: Object.fromEntries(
        all.flatMap(({ json }) => Object.entries(json?.attributes ?? {})),
      ),
    },
  }
}

function grantOf(realm: RealmModel, provider: Provider, mapper: ProviderMapper): Grant[] {
  const { role, group, rolesOf, groupsUnder, attributes, value, digest } = mapper
  const grant = (action: string, assignments: Partial<TokenUser>): Grant[] => [
    { reason: `its mapper ${show(mapper.name)} ${action}`, digest, assignments },
  ]
  const verb = mapper.isHardcoded ? 'grants' : 'can grant'
  if (role !== undefined) {
    // The name of a realm role may have a dot too.
    const id = [parseDottedRole(role), role].find((each) => realm.roles.has(each))
    return id === undefined
      ? []
      : grant(`${verb} the role ${describeRole(roleOf(id))}`, { roles: [id] })
  }
  if (group !== undefined) {
    const path = group.replace(/^\/?/, '/')
    return grant(`${verb} the group ${path}`, {
      groups: realm.groups.has(path) ? [path] : [],
      organizationMemberships: realm.organizations
        .filter(({ alias }) => provider.organizations?.includes(alias))
        .map((organization) => ({
          organization,
          groups: [...organization.groups.values()].filter((each) => each.path === path),
        }))
        .filter(({ groups }) => groups.length > 0),
    })
  }
  if (rolesOf !== undefined) {
    const roles = [...realm.roles.keys()].filter((id) => {
      const each = roleOf(id)
      return (typeof each === 'string' ? '' : each.client) === rolesOf
    })
    return grant(`can grant any ${rolesOf ? `role of ${rolesOf}` : 'realm role'}`, { roles })
  }
  if (groupsUnder !== undefined) {
    const prefix = groupsUnder.replace(/\/?$/, '/').replace(/^\/?/, '/')
    const groups = [...realm.groups.keys()].filter((path) => path.startsWith(prefix))
    return grant(`can grant any group${prefix === '/' ? '' : ` under ${groupsUnder}`}`, { groups })
  }
  if (!attributes || value === undefined) return []
  return grant(`sets the attribute ${attributes.join()} to ${show(value)}`, {
    json: {
      username: '',
      attributes: Object.fromEntries(attributes.map((name) => [name, [value]])),
    },
  })
}

const describeWriting = ({ mapper, name }: ChosenClaim): string =>
  `which ${mapper === undefined ? 'a mapper' : `the mapper ${show(mapper)}`} writes into the claim ${name}`

/** A provider fills these in without any mapper. */
const BUILT_IN_CONTROL: Control = {
  attribute: (name) => ['username', 'email', 'firstName', 'lastName'].includes(name),
  sessionNote: (name) => name === 'identity_provider_identity',
}

function sourceOf(realm: RealmModel, provider: Provider): Source {
  const controlOf = ({ attributes, value, sessionNotes }: ProviderMapper): Control => ({
    attribute: (name) =>
      value === undefined &&
      toList(attributes).includes(name) &&
      !BUILT_IN_CONTROL.attribute?.(name),
    sessionNote: (name) => toList(sessionNotes).includes(name),
  })
  const choosers = [
    { subject: 'it', control: BUILT_IN_CONTROL, digest: undefined },
    ...provider.mappers
      .filter(({ attributes, sessionNotes }) => attributes ?? sessionNotes)
      .map((mapper) => ({
        subject: `its mapper ${show(mapper.name)}`,
        control: controlOf(mapper),
        digest: mapper.digest,
      })),
  ]
  return {
    kind: provider.kind,
    name: provider.name,
    isNew: provider.createsUsers,
    grants: [
      ...realm.organizations
        .filter(({ alias }) => provider.organizations?.includes(alias))
        .map((organization) => ({
          reason: `its users join the organization ${organization.alias}`,
          assignments: { organizationMemberships: [{ organization, groups: [] }] },
        })),
      ...provider.mappers.flatMap((mapper) => grantOf(realm, provider, mapper)),
    ],
    claimGrantsThrough: (simulation, client) =>
      choosers.flatMap(({ subject, control, digest }) =>
        chosenClaimsOf(simulation, client, control).map((claim) => ({
          reason: `${subject} sets ${show(claim.origin)}, ${describeWriting(claim)}`,
          digest,
          claims: [claim],
        })),
      ),
  }
}

export function sourcesOf(realm: RealmModel): Source[] {
  const anyUser: Source = {
    kind: 'any user',
    name: '',
    isNew: false,
    grants: [],
    claimGrantsThrough: (simulation, client) =>
      editableClaimsOf(simulation, client).map((claim) => ({
        reason: `users can edit the attribute ${show(claim.origin)}, ${describeWriting(claim)}`,
        digest: validationsOf(realm.json, claim.origin),
        claims: [claim],
      })),
  }
  return [
    anyUser,
    ...(realm.json.registrationAllowed === true
      ? [
          {
            ...anyUser,
            kind: 'anyone who registers' as const,
            isNew: true,
            claimGrantsThrough: () => [],
          },
        ]
      : []),
    ...realm.providers.map((provider) => sourceOf(realm, provider)),
  ]
}

export const startingUserOf = (realm: RealmModel, { isNew }: Source): TokenUser =>
  madeUpUser(isNew ? realm.newUserDefaults : {})

export const describeSource = (kind: Source['kind'], names: string): string =>
  kind === 'identity provider' || kind === 'directory' ? `anyone from the ${kind} ${names}` : kind
