import { once } from 'node:events'
import { connect, createServer } from 'node:net'

/** A TCP relay to a server on loopback. While it is cut, it takes what is sent and passes nothing on. */
export async function startCable(t, url) {
  const sockets = new Set()
  const silenced = new WeakSet()
  // As a NAT that has forgotten them. New connections work.
  const cable = {
    isCut: false,
    silenceConnections: () => sockets.forEach((socket) => silenced.add(socket)),
  }
  const relay = createServer((near) => {
    const far = connect(new URL(url).port, '127.0.0.1')
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from)
      from.on('data', (chunk) => cable.isCut || silenced.has(from) || to.write(chunk))
      from.on('error', () => {}).on('close', () => silenced.has(from) || to.destroy())
    }
  })
  await once(relay.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => (relay.close(), sockets.forEach((socket) => socket.destroy())))
  return Object.assign(cable, {
    url: url.replace(/\/\/[^/]+/, `//127.0.0.1:${relay.address().port}`),
  })
}
