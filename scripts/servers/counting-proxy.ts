// A loopback proxy in front of a test's Keycloak, which records each call.
import { once } from 'node:events'
import { createServer, type IncomingMessage } from 'node:http'
import type { AddressInfo } from 'node:net'
import { text } from 'node:stream/consumers'

interface ProxyOptions {
  /** Whether to respond with 401 instead of forwarding. */
  readonly refuses?: (request: IncomingMessage) => boolean
  readonly rewrite?: (path: string, body: string) => string
}

export async function startCountingProxy(
  target: string,
  { refuses, rewrite }: ProxyOptions = {},
): Promise<{ url: string; calls: string[]; close: () => void }> {
  const calls: string[] = []
  async function forward(request: IncomingMessage): Promise<[status: number, body: string]> {
    const { method, url = '', headers } = request
    calls.push(`${method} ${url}`)
    if (refuses?.(request)) return [401, '{}']
    const response = await fetch(target + url, {
      method,
      headers: {
        ...(headers.authorization && { authorization: headers.authorization }),
        'content-type': headers['content-type'] ?? 'application/json',
      },
      body: method === 'GET' ? undefined : await text(request),
    })
    const body = await response.text()
    return [response.status, rewrite?.(url, body) ?? body]
  }
  const server = createServer((request, response) => {
    forward(request).then(
      ([status, body]) =>
        response.writeHead(status, { 'content-type': 'application/json' }).end(body),
      () => response.writeHead(502).end(),
    )
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    calls,
    close: () => server.close().closeAllConnections(),
  }
}
