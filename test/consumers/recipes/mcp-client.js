// An MCP application on the official SDK: node mcp-client.js <SDK version> <server's URL> <callback URL>
// It prints the URL to sign in at, reads the URL that came back, and prints the tool's answer.
import { once } from 'node:events'

const [version, url, redirectUrl] = process.argv.slice(2)
const { Client, StreamableHTTPClientTransport } =
  version === '2'
    ? await import('@modelcontextprotocol/client')
    : {
        ...(await import('@modelcontextprotocol/sdk/client/index.js')),
        ...(await import('@modelcontextprotocol/sdk/client/streamableHttp.js')),
      }

const kept = {}
const authProvider = {
  redirectUrl,
  clientMetadata: { redirect_uris: [redirectUrl] },
  clientInformation: () => ({ client_id: 'assistant' }),
  tokens: () => kept.tokens,
  saveTokens: (tokens) => void (kept.tokens = tokens),
  codeVerifier: () => kept.verifier,
  saveCodeVerifier: (verifier) => void (kept.verifier = verifier),
  discoveryState: () => kept.discovery,
  saveDiscoveryState: (discovery) => void (kept.discovery = discovery),
  redirectToAuthorization: (signIn) => void (kept.signIn = signIn),
}
const transport = () => new StreamableHTTPClientTransport(new URL(url), { authProvider })

const first = transport()
await new Client({ name: 'assistant', version: '1.0.0' }).connect(first).catch((error) => {
  if (!kept.signIn) throw error
})
console.log(String(kept.signIn))
const { searchParams } = new URL(String((await once(process.stdin, 'data'))[0]))
await first.finishAuth(version === '2' ? searchParams : searchParams.get('code'))

const client = new Client({ name: 'assistant', version: '1.0.0' })
await client.connect(transport())
console.log((await client.callTool({ name: 'my-orders', arguments: {} })).content[0].text)
await client.close()
