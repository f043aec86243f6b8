// A stand-in for Docker Desktop, as far as the request to create a container, which it records and refuses.
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { delimiter, join } from 'node:path'
import { json } from 'node:stream/consumers'
import { createTempFolder } from '../../scripts/servers/process.js'

export async function startFakeDocker(t) {
  const folder = createTempFolder()
  writeFileSync(join(folder, 'docker'), '#!/bin/sh\necho Docker Desktop\n', { mode: 0o755 })
  const containers = []
  const server = createServer(async (request, response) => {
    response.setHeader('content-type', 'application/json')
    if (request.url.includes('/containers/json')) return response.end('[]')
    if (!request.url.includes('/containers/create')) {
      return response.end('{"OperatingSystem":"Docker Desktop","Runtimes":{}}')
    }
    containers.push(await json(request))
    response.writeHead(500).end('{"message":"no container can run here"}')
  })
  await once(server.listen(join(folder, 'socket')), 'listening')
  t.teardown(() => server.close().closeAllConnections())
  const env = {
    PATH: folder + delimiter + process.env.PATH,
    DOCKER_HOST: `unix://${join(folder, 'socket')}`,
    TESTCONTAINERS_RYUK_DISABLED: 'true',
  }
  return { containers, env }
}
