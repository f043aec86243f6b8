import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { Readable } from 'node:stream'
import { pathToFileURL } from 'node:url'
import pLimit from 'p-limit'
import { createTempFolder } from '../../scripts/servers/process.js'
import { bearer, until } from './app.js'

export const CLI = resolve('dist/cli/main.js')
export const DEMO_REALM = resolve('keycloak/demo-realm.json')

/** The environment without tap's loaders or any setting of the service. */
export const cleanEnv = (more = {}) => ({
  ...Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) =>
        !/^(_?TAP|NODE_OPTIONS|KEYCLOAK_|REALMGATE_READER_|PORT$|HOST$|REDIS_URL|DATABASE_URL|npm_)/.test(
          name,
        ),
    ),
  ),
  ...more,
})

function launch(command, { env, cwd = createTempFolder(), input, detached } = {}) {
  const child = spawn(command[0], command.slice(1), { env: cleanEnv(env), cwd, detached })
  const seen = { stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (chunk) => (seen[name] += chunk))
  }
  child.stdin.on('error', () => {}).end(input)
  return { child, seen, exited: once(child, 'close').then(([code]) => ({ code, ...seen })) }
}

export const run = (command, options) => launch(command, options).exited

const oneAtATime = pLimit(1)

/** The command line in this process, which saves a second each time. Its console, input, folder and environment are lent to it. */
async function runHere(args, { env, cwd = createTempFolder(), input = '' } = {}) {
  const [{ log, error }, realEnv, realCwd, stdin] = [
    console,
    process.env,
    process.cwd(),
    Object.getOwnPropertyDescriptor(process, 'stdin'),
  ]
  const seen = { stdout: '', stderr: '' }
  const { run } = await import('../../dist/cli/run.js')
  Object.assign(console, {
    log: (line) => (seen.stdout += `${line}\n`),
    error: (line) => (seen.stderr += `${line}\n`),
  })
  Object.defineProperty(process, 'stdin', {
    value: Readable.from([Buffer.from(input)]),
    configurable: true,
  })
  process.env = cleanEnv(env)
  process.chdir(cwd)
  try {
    return { code: await run(args), ...seen }
  } finally {
    Object.assign(console, { log, error })
    Object.defineProperty(process, 'stdin', stdin)
    process.env = realEnv
    process.chdir(realCwd)
  }
}

/** A command that ends. With `ownProcess` it runs as a user would run it. */
export const realmgate = (args, options = {}) =>
  options.ownProcess
    ? run([process.execPath, CLI, ...args], options)
    : oneAtATime(runHere, args, options)

/** Starts a server that prints Fastify's "Server listening at" or the banner of `dev`, and stops it with the test. */
export async function startServer(t, command, options) {
  const { child, seen, exited } = launch(command, { ...options, detached: true })
  const kill = (signal) => {
    if (child.exitCode === null && child.signalCode === null) process.kill(-child.pid, signal)
    return exited
  }
  t.teardown(() => kill('SIGKILL'))
  const url = await until(() => {
    if (child.exitCode !== null) {
      throw new Error(`${command.join(' ')} exited:\n${seen.stdout}${seen.stderr}`)
    }
    return /(?:listening at| App) +(http:\/\/[\w.]+:\d+)/.exec(seen.stdout)?.[1]
  }, 240)
  const get = (path, token, headers) =>
    fetch(url + path, { headers: { ...bearer(token), ...headers } })
  return {
    url,
    seen,
    kill,
    get,
    ready: () => until(async () => (await get('/health/ready')).ok),
    /** `'ok'`, or the status and code of the refusal. */
    async outcome(path, token, headers) {
      const response = await get(path, token, headers)
      const body = await response.text()
      return response.ok ? 'ok' : `${response.status} ${JSON.parse(body).code}`
    },
  }
}

export const serve = (t, env, options) =>
  startServer(t, [process.execPath, CLI, 'serve'], { ...options, env: { PORT: '0', ...env } })

/** Runs a command with --json. */
export async function realmgateJson(args, options) {
  const { code, stdout, stderr } = await realmgate([...args, '--json'], options)
  if (stdout === '') throw new Error(`realmgate ${args[0]} exited with ${code}: ${stderr}`)
  return { exit: code, ...JSON.parse(stdout) }
}

export function saveJson(json, name = 'realm.json') {
  const file = join(createTempFolder(), name)
  writeFileSync(file, JSON.stringify(json))
  return file
}

/** A module for --app. `routes` is the source of an object that gives each path, or `POST /path`, its access. */
export function saveApp(options, routes) {
  const file = join(createTempFolder(), 'app.mjs')
  writeFileSync(
    file,
    `import realmgate from '${pathToFileURL('dist/index.js')}'
    export default async function (app) {
      await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'demo-api', ...${typeof options === 'string' ? options : JSON.stringify(options)} })
      for (const [route, access] of Object.entries(${routes})) {
        const [url, method = 'GET'] = route.split(' ').reverse()
        app.route({ method, url, config: { access }, handler: async () => '' })
      }
    }`,
  )
  return file
}

/** A module for --app that has the browser plugin, with the client `web` at https://app.example. */
export function saveBrowserApp(options) {
  const file = join(createTempFolder(), 'app.mjs')
  const defaults = {
    clientId: 'web',
    clientSecret: 'secret',
    appUrl: 'https://app.example',
    cookieSecrets: ['s'.repeat(32)],
  }
  writeFileSync(
    file,
    `import realmgate from '${pathToFileURL('dist/index.js')}'
    import browser from '${pathToFileURL('dist/browser/index.js')}'
    export default async function (app) {
      await app.register(realmgate, { issuer: process.env.KEYCLOAK_ISSUER, audience: 'demo-api' })
      await app.register(browser, ${JSON.stringify({ ...defaults, ...options })})
      app.get('/', async () => '')
    }`,
  )
  return file
}

export function saveText(text) {
  const file = join(createTempFolder(), 'file')
  writeFileSync(file, text)
  return file
}
