// Changes who is in which organization on a real Keycloak, as an administrator would.
import { toList } from '../../lib/list.js'
import type { AdminApi } from './admin-api.js'
import { groupPathFor } from '../token-request.js'
import type { KeycloakUser, Named } from './users.js'

type Memberships = KeycloakUser['memberships']

export class Organizations {
  /** The organizations that the realm file does not have. */
  readonly createdAliases = new Set<string>()
  readonly #admin: AdminApi

  constructor(admin: AdminApi) {
    this.#admin = admin
  }

  /** Returns the memberships for the `organizations` option of `token()`, and creates what is missing. */
  async toMemberships(
    organizations: Readonly<Record<string, readonly string[]>>,
  ): Promise<Memberships> {
    const memberships = new Map<string, string[]>()
    for (const [alias, roles] of Object.entries(organizations)) {
      const groupsPath = `${await this.#pathOf(alias)}/groups`
      const ids = []
      for (const role of new Set(roles)) ids.push(await this.#groupWith(groupsPath, role))
      memberships.set(alias, ids)
    }
    return memberships
  }

  async assign(user: KeycloakUser, wanted: Memberships): Promise<void> {
    const before = user.memberships
    for (const alias of new Set([...wanted.keys(), ...before.keys()])) {
      const [path, had, has] = [await this.#pathOf(alias), before.get(alias), wanted.get(alias)]
      if (!had) await this.#admin.call('POST', `${path}/members`, user.id)
      for (const id of new Set([...toList(has), ...toList(had)])) {
        if (toList(has).includes(id) === toList(had).includes(id)) continue
        await this.#admin.call(
          has?.includes(id) ? 'PUT' : 'DELETE',
          `${path}/groups/${id}/members/${user.id}`,
        )
      }
      if (!has) await this.#admin.call('DELETE', `${path}/members/${user.id}`)
    }
    user.memberships = wanted
  }

  async #pathOf(alias: string): Promise<string> {
    const listed = (await this.#admin.call('GET', '/organizations?max=-1')) as Array<
      Named & { alias: string }
    >
    const found = listed.find((each) => each.alias === alias)
    if (found) return `/organizations/${found.id}`
    await this.#admin.call('POST', '/organizations', { name: `test ${alias}`, alias })
    this.createdAliases.add(alias)
    return this.#pathOf(alias)
  }

  async #groupWith(groupsPath: string, role: string): Promise<string> {
    const name = groupPathFor(role).slice(1)
    const find = async (): Promise<Named | undefined> =>
      ((await this.#admin.call('GET', `${groupsPath}?max=-1`)) as Named[]).find(
        (each) => each.name === name,
      )
    const existing = await find()
    if (existing) return existing.id
    await this.#admin.call('POST', groupsPath, { name })
    const { id = '' } = (await find()) ?? {}
    const roles = ((await this.#admin.call('GET', '/roles')) as Named[]).filter(
      (each) => each.name === role,
    )
    await this.#admin.call('POST', `${groupsPath}/${id}/role-mappings/realm`, roles)
    return id
  }
}
