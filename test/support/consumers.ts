// Other people's projects: each folder of test/consumers has a manifest of its own, and gets the packed package installed.
import { cpSync } from 'node:fs'
import { join } from 'node:path'
import { createTempFolder, startProcess, waitUntilUp } from '../../scripts/servers/process.js'
import { bearer } from './app.js'
import { installedCheckout, shell } from './checkout.js'
import { cleanEnv } from './cli.js'

let tarball

async function pack() {
  const checkout = await installedCheckout()
  return join(
    checkout,
    (await shell('npm pack --silent --ignore-scripts', checkout)).trim().split('\n').at(-1),
  )
}

const PACKED = '"./$(npm pack --silent ../realmgate)"'

/** Gives the project's folder. No install script runs: one of keycloak-connect's would download a browser driver. */
export async function installConsumer(name, commands = `npm install ${PACKED}`) {
  const folder = createTempFolder()
  cpSync(join('test/consumers', name), folder, { recursive: true })
  const env = {
    npm_config_ignore_scripts: 'true',
    npm_config_audit: 'false',
    npm_config_engine_strict: 'false',
  }
  await shell(commands.replace(PACKED, await (tarball ??= pack())), folder, env)
  return folder
}

/** Runs a file that listens on `port`, until the test ends. */
export async function startApp(t, cwd, file, port) {
  const server = startProcess([process.execPath, file], { cwd, env: cleanEnv() })
  t.teardown(server.stop)
  const url = `http://localhost:${port}`
  await waitUntilUp(file, server, () => fetch(url, { method: 'HEAD' }).then(Boolean))
  /** `route` is a path, or a method and a path. */
  function send(route, token, { headers, json } = {}) {
    const [path, method = json ? 'POST' : 'GET'] = route.split(' ').reverse()
    return fetch(url + path, {
      method,
      headers: {
        ...bearer(token),
        ...(json && { 'content-type': 'application/json' }),
        ...headers,
      },
      body: json && JSON.stringify(json),
    })
  }
  return {
    ...server,
    url,
    send,
    /** The status, and the refusal's code or else the body. */
    async answer(...request) {
      const response = await send(...request)
      const body = await response.text()
      return `${response.status} ${/^\{"statusCode":\d+,"code":"(\w+)"/.exec(body)?.[1] ?? body}`
    },
  }
}
