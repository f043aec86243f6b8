// Measures `realmgate routes --realm` on large generated realms, in a file and on a real Keycloak.
import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { promisify } from 'node:util'
import { startCountingProxy } from '../scripts/servers/counting-proxy.js'
import { createTempFolder } from '../scripts/servers/process.js'
import { launchKeycloak } from '../src/testing/keycloak/launcher.js'
import { formatCount, generate } from './helpers.js'
import { printRow, printTableHeader } from './table.js'

interface Shape {
  readonly users: number
  readonly clients: number
  readonly groups: number
  readonly roles: number
  /** How many roles the routes ask for. */
  readonly required: number
  /** Whether each role includes the next, and the last the first. */
  readonly isRing?: boolean
}

function generateRealm({
  users,
  clients,
  groups,
  roles,
  required,
  isRing,
}: Shape): Record<string, unknown> & { users: object[]; clients: object[] } {
  // A seeded Lehmer generator, so that every run measures the same realm.
  let seed = 1
  const randomInt = (limit: number): number => {
    seed = (seed * 48_271) % 2_147_483_647
    return seed % limit
  }
  const mapper = (protocolMapper: string, config: object): object => ({
    name: protocolMapper,
    protocol: 'openid-connect',
    protocolMapper,
    config: { ...config, 'access.token.claim': 'true' },
  })
  const protocolMappers = [
    mapper('oidc-group-membership-mapper', { 'claim.name': 'groups' }),
    mapper('oidc-audience-mapper', { 'included.custom.audience': 'api' }),
  ]
  return {
    realm: 'large',
    enabled: true,
    roles: {
      realm: generate(roles, (index) => ({
        name: `role-${index}`,
        composites: { realm: isRing ? [`role-${(index + 1) % roles}`] : [] },
      })),
    },
    groups: generate(groups, (index) => ({
      name: `group-${index}`,
      realmRoles: [...new Set([roles, roles, required].map((limit) => `role-${randomInt(limit)}`))],
    })),
    // Every other client has a scope of its own.
    clients: generate(clients, (index) => ({
      clientId: `app-${index}`,
      fullScopeAllowed: index % 2 === 0,
      protocolMappers,
    })),
    scopeMappings: generate(clients, (index) => ({
      client: `app-${index}`,
      roles: [...new Set(generate(10, () => `role-${randomInt(roles)}`))],
    })),
    users: generate(users, (index) => ({
      username: `user-${index}`,
      enabled: true,
      groups: [...new Set(generate(3, () => `/group-${randomInt(groups)}`))],
    })),
  }
}

/** Runs the command, with an app that has one route for each required role. */
async function measure(
  source: string,
  required: number,
  env = {},
): Promise<{ seconds: string; mebibytes: number }> {
  const appFile = join(createTempFolder(), 'app.mjs')
  // The CLI loads this app into its own process, so the exit handler sees the whole command.
  writeFileSync(
    appFile,
    `import realmgate from '${pathToFileURL('dist/index.js').href}'
    process.on('exit', () => console.error(JSON.stringify(process.resourceUsage())))
    export default async function (app) {
      await app.register(realmgate, { issuer: 'http://localhost/realms/large', audience: 'api' })
      for (let index = 0; index < ${required}; index++) app.get('/' + index, { config: { access: { role: 'role-' + index } } }, () => '')
    }`,
  )
  const args = ['dist/cli/main.js', 'routes', '--realm', source, '--app', appFile]
  const { stderr } = await promisify(execFile)(process.execPath, args, {
    env: { ...process.env, ...env },
  })
  const { userCPUTime, systemCPUTime, maxRSS } = JSON.parse(stderr) as NodeJS.ResourceUsage
  return {
    seconds: ((userCPUTime + systemCPUTime) / 1e6).toFixed(1),
    mebibytes: Math.round(maxRSS / 1024),
  }
}

export async function benchLargeRealm(): Promise<void> {
  const file = join(createTempFolder(), 'realm.json')
  const usual = { users: 10_000, clients: 20, groups: 200, roles: 100, required: 17 }
  const ring = { users: 100, clients: 2, groups: 10, required: 17, isRing: true }
  printTableHeader('realmgate routes --realm, on a file', [
    'Users',
    'Clients',
    'Roles',
    'CPU seconds',
  ])
  for (const shape of [
    usual,
    { ...usual, users: 100_000 },
    { ...usual, users: 20_000, clients: 200, roles: 1000 },
    { ...ring, roles: 1600 },
    { ...ring, roles: 16_000 },
  ] as Shape[]) {
    writeFileSync(file, JSON.stringify(generateRealm(shape)))
    const { seconds } = await measure(file, shape.required)
    printRow([
      formatCount(shape.users),
      shape.clients,
      formatCount(shape.roles) + (shape.isRing ? ', in a ring' : ''),
      seconds,
    ])
  }
}

/** For ten times the users, a proxy repeats each user that Keycloak lists, since the import would take too long. */
export async function benchLiveRealm(): Promise<void> {
  const shape = { users: 10_000, clients: 4, groups: 20, roles: 10, required: 10 }
  const realm = generateRealm(shape)
  realm.clients.push({ clientId: 'reader', secret: 'secret', serviceAccountsEnabled: true })
  realm.users.push({
    username: 'service-account-reader',
    enabled: true,
    serviceAccountClientId: 'reader',
    clientRoles: {
      'realm-management': ['view-realm', 'view-clients', 'view-users', 'view-identity-providers'],
    },
  })
  const file = join(createTempFolder(), 'large-realm.json')
  writeFileSync(file, JSON.stringify(realm))
  const keycloak = await launchKeycloak({ realmFiles: [file] })
  printTableHeader('realmgate routes --realm, on a live realm', [
    'Users',
    'Calls',
    'CPU seconds',
    'Peak memory, MiB',
  ])
  for (const factor of [1, 10]) {
    const repeat = (users: Array<{ id: string; username: string }>): object[] =>
      users.flatMap((user) =>
        generate(user.username.startsWith('user-') ? factor : 1, (copy) =>
          copy === 0 ? user : { ...user, id: user.id + copy, username: `${user.username}-${copy}` },
        ),
      )
    const proxy = await startCountingProxy(keycloak.url, {
      rewrite: (path, body) =>
        /\/(users|members)\?/.test(path) ? JSON.stringify(repeat(JSON.parse(body))) : body,
    })
    const issuer = `${proxy.url}/realms/large`
    const env = {
      REALMGATE_READER_ISSUER: issuer,
      REALMGATE_READER_ID: 'reader',
      REALMGATE_READER_SECRET: 'secret',
    }
    const { seconds, mebibytes } = await measure(issuer, shape.required, env)
    printRow([formatCount(shape.users * factor), proxy.calls.length, seconds, mebibytes])
    proxy.close()
  }
  await keycloak.stop()
}
