// Measures the CPU time of `realmgate routes --realm` on generated realm files with many users.
import { spawnSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { createTempFolder } from '../scripts/servers/process.js'
import { formatCount, generate } from './helpers.js'
import { printRow, printTableHeader } from './table.js'

function generateRealm(userCount: number): object {
  // A seeded Lehmer generator, so that every run measures the same realm.
  let seed = 1
  const randomInt = (limit: number): number => {
    seed = (seed * 48_271) % 2_147_483_647
    return seed % limit
  }
  const groupsMapper = {
    name: 'groups',
    protocol: 'openid-connect',
    protocolMapper: 'oidc-group-membership-mapper',
    config: { 'claim.name': 'groups', 'access.token.claim': 'true' },
  }
  return {
    realm: 'demo',
    enabled: true,
    groups: generate(200, (index) => ({
      name: `group-${index}`,
      // Each group draws two roles from all 100, and a third from the first 20. The routes require
      // only roles among those 20.
      realmRoles: [100, 100, 20].map((limit) => `role-${randomInt(limit)}`),
      clientRoles: { api: [`client-role-${randomInt(50)}`] },
    })),
    clients: [
      { clientId: 'api', bearerOnly: true },
      ...generate(20, (index) => ({ clientId: `app-${index}`, protocolMappers: [groupsMapper] })),
    ],
    users: generate(userCount, (index) => ({
      username: `user-${index}`,
      enabled: true,
      groups: generate(3, () => `/group-${randomInt(200)}`),
    })),
  }
}

export async function benchLargeRealm(): Promise<void> {
  const folder = createTempFolder()
  const realmFile = join(folder, 'realm.json')
  const appFile = join(folder, 'app.mjs')
  printTableHeader('realmgate routes --realm', [
    'Users',
    'Roles that the routes ask for',
    'Seconds',
  ])
  for (const [userCount, roleCount] of [
    [10_000, 3],
    [100_000, 3],
    [10_000, 17],
  ] as const) {
    writeFileSync(realmFile, JSON.stringify(generateRealm(userCount)))
    // The CLI loads this app into its own process, so the exit handler prints the CPU seconds of
    // the whole command.
    writeFileSync(
      appFile,
      `import realmgate from '${pathToFileURL('dist/index.js').href}'
      process.on('exit', () => console.error((process.cpuUsage().user + process.cpuUsage().system) / 1e6))
      export default async function (app) {
        await app.register(realmgate, { issuer: 'http://localhost/realms/demo', audience: 'api' })
        for (let index = 0; index < ${roleCount}; index++) app.get('/' + index, { config: { access: { role: 'role-' + index } } }, () => '')
      }`,
    )
    const { status, stderr } = spawnSync(
      process.execPath,
      ['dist/cli/main.js', 'routes', '--realm', realmFile, '--app', appFile],
      { stdio: ['ignore', 'ignore', 'pipe'] },
    )
    if (status !== 0) throw new Error(stderr.toString())
    printRow([formatCount(userCount), roleCount, Number(stderr).toFixed(1)])
  }
}
