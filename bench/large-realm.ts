import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { scratchFolder } from '../scripts/servers/process.js'

const many = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index))

function realmWith(userCount: number): object {
  let seed = 1
  const below = (count: number): number => (seed = (seed * 48_271) % 2_147_483_647) % count
  const groupsMapper = {
    name: 'groups',
    protocol: 'openid-connect',
    protocolMapper: 'oidc-group-membership-mapper',
    config: { 'claim.name': 'groups', 'access.token.claim': 'true' },
  }
  return {
    realm: 'demo',
    enabled: true,
    groups: many(200, (at) => ({
      name: `group-${at}`,
      realmRoles: [100, 100, 20].map((count) => `role-${below(count)}`),
      clientRoles: { api: [`own-${below(50)}`] },
    })),
    clients: [
      { clientId: 'api', bearerOnly: true },
      ...many(20, (at) => ({ clientId: `app-${at}`, protocolMappers: [groupsMapper] })),
    ],
    users: many(userCount, (at) => ({
      username: `user-${at}`,
      enabled: true,
      groups: many(3, () => `/group-${below(200)}`),
    })),
  }
}

export async function largeRealm(): Promise<void> {
  const folder = scratchFolder()
  const [file, app] = [join(folder, 'realm.json'), join(folder, 'app.mjs')]
  console.log(
    '\n### realmgate routes --realm\n\n| Users | Roles that the routes ask for | Seconds |\n| --- | --- | --- |',
  )
  for (const [userCount, roleCount] of [
    [10_000, 3],
    [100_000, 3],
    [10_000, 17],
  ] as const) {
    writeFileSync(file, JSON.stringify(realmWith(userCount)))
    writeFileSync(
      app,
      `import realmgate from '${pathToFileURL('dist/index.js').href}'
      process.on('exit', () => console.error((process.cpuUsage().user + process.cpuUsage().system) / 1e6))
      export default async function (app) {
        await app.register(realmgate, { issuer: 'http://localhost/realms/demo', audience: 'api' })
        for (let at = 0; at < ${roleCount}; at++) app.get('/' + at, { config: { access: { role: 'role-' + at } } }, () => '')
      }`,
    )
    const { status, stderr } = spawnSync(
      process.execPath,
      ['dist/cli/main.js', 'routes', '--realm', file, '--app', app],
      {
        stdio: ['ignore', 'ignore', 'pipe'],
      },
    )
    if (status !== 0) throw new Error(stderr.toString())
    console.log(
      `| ${userCount.toLocaleString('en')} | ${roleCount} | ${Number(stderr).toFixed(1)} |`,
    )
  }
}
