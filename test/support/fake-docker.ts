// A stand-in for Docker Desktop. It records each request to create a container, and refuses it unless
// `log` is given. The container then writes that log, and exits.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { createTempFolder } from '../../scripts/servers/process.js'

export async function startFakeDocker(t, { log = undefined } = {}) {
  const socket = join(createTempFolder(), 'socket')
  const containers = []
  const server = createServer(async (request, response) => {
    const { url } = request
    response.setHeader('content-type', 'application/json')
    if (url.includes('/containers/json')) return response.end('[]')
    if (url.includes('/containers/create')) {
      containers.push(await json(request))
      if (log !== undefined) return response.writeHead(201).end('{"Id":"one"}')
      return response.writeHead(500).end('{"message":"no container can run here"}')
    }
    if (url.includes('/containers/one/logs')) {
      const header = Buffer.alloc(8)
      header.writeUInt8(1)
      header.writeUInt32BE(Buffer.byteLength(log), 4)
      return response.end(Buffer.concat([header, Buffer.from(log)]))
    }
    if (url.includes('/containers/one/json')) {
      const { PortBindings } = containers.at(-1).HostConfig
      return response.end(
        JSON.stringify({
          Name: 'one',
          Config: {},
          State: { Status: 'exited', Running: false },
          HostConfig: { PortBindings },
          NetworkSettings: { Ports: PortBindings, Networks: {} },
        }),
      )
    }
    if (url.includes('/containers/one')) return response.writeHead(204).end()
    response.end('{"OperatingSystem":"Docker Desktop","Runtimes":{}}')
  })
  await once(server.listen(socket), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  return {
    containers,
    env: { DOCKER_HOST: `unix://${socket}`, TESTCONTAINERS_RYUK_DISABLED: 'true' },
  }
}
