// What an administrator might do to a realm of random-realm.ts, from a seed.
import fc from 'fast-check'

export function randomChanges(seed, count) {
  const numbers = fc.sample(fc.noBias(fc.nat(1e6)), { seed, numRuns: 20 * count })
  const one = (items) => items[numbers.pop() % items.length]

  /** Adds the role at that path, or removes it if it is there. */
  async function toggleRole(realm, path, name) {
    const has = (await realm.admin('GET', path)).some(
      (each) => each.name === name && !each.clientRole,
    )
    await realm.admin(has ? 'DELETE' : 'POST', path, [await realm.admin('GET', `/roles/${name}`)])
  }
  async function toggleField(realm, path, field) {
    const current = await realm.admin('GET', path)
    await realm.admin('PUT', path, { ...current, [field]: !current[field] })
  }
  const groupId = async (realm, path) => (await realm.admin('GET', `/group-by-path${path}`)).id

  return Array.from({ length: count }, () => {
    const role = one(['USER', 'ADMIN', 'SUPER_ADMIN'])
    const composite = one(['USER', 'ADMIN', 'staff'].filter((each) => each !== role))
    const [user, client] = [one(['ann', 'bob', 'cy']), one(['app-0', 'app-1', 'app-2', 'job'])]
    const group = one(['/sales', '/sales/north', '/support', '/crew'])
    const [name, apply] = one([
      [
        `${role} of ${user}`,
        async (realm) =>
          toggleRole(realm, `/users/${await realm.userId(user)}/role-mappings/realm`, role),
      ],
      [
        `${role} of ${group}`,
        async (realm) =>
          toggleRole(realm, `/groups/${await groupId(realm, group)}/role-mappings/realm`, role),
      ],
      [
        `${role} in ${composite}`,
        (realm) => toggleRole(realm, `/roles/${composite}/composites`, role),
      ],
      [
        `${role} in the scope of ${client}`,
        async (realm) =>
          toggleRole(realm, `/clients/${await realm.clientId(client)}/scope-mappings/realm`, role),
      ],
      [
        `full scope of ${client}`,
        async (realm) =>
          toggleField(realm, `/clients/${await realm.clientId(client)}`, 'fullScopeAllowed'),
      ],
      [
        `${user} enabled`,
        async (realm) => toggleField(realm, `/users/${await realm.userId(user)}`, 'enabled'),
      ],
      [
        `${user} in ${group}`,
        async (realm) => {
          const [path, id] = [
            `/users/${await realm.userId(user)}/groups`,
            await groupId(realm, group),
          ]
          const isMember = (await realm.admin('GET', path)).some((each) => each.id === id)
          await realm.admin(isMember ? 'DELETE' : 'PUT', `${path}/${id}`)
        },
      ],
      [
        `the audience of ${client}`,
        async (realm) => {
          const path = `/clients/${await realm.clientId(client)}/protocol-mappers/models`
          const existing = (await realm.admin('GET', path)).find((each) => each.name === 'audience')
          const config = { 'included.client.audience': 'demo-api', 'access.token.claim': 'true' }
          if (existing) await realm.admin('DELETE', `${path}/${existing.id}`)
          else {
            await realm.admin('POST', path, {
              name: 'audience',
              protocol: 'openid-connect',
              protocolMapper: 'oidc-audience-mapper',
              config,
            })
          }
        },
      ],
    ])
    return { name, apply }
  })
}
