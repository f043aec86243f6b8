// Builds the raw HTTP requests that the load generator sends to the measured route.
import { generate } from './helpers.js'
import { createDpopClient, type Issuer } from './issuer.js'

/** The two empty strings produce the blank line that ends the headers. */
export const requestWithHeaders = (...headers: string[]): Buffer =>
  Buffer.from(['GET /admin/something HTTP/1.1', 'Host: localhost', ...headers, '', ''].join('\r\n'))

export const bearerRequest = (token: string): Buffer =>
  requestWithHeaders(`Authorization: Bearer ${token}`)

/** Returns 1,000 requests, each with a different token. The token cache can hold them all. */
export const createBearerRequests = (issuer: Issuer, claims?: object): Buffer[] =>
  generate(1000, () => bearerRequest(issuer.issueToken(claims)))

/**
 * Returns a function that builds a request with a new DPoP proof at each call. The requests rotate
 * through 100 clients, each with its own key and token.
 */
export function createDpopRequestBuilder(issuer: Issuer): () => Buffer {
  const clients = generate(100, () => {
    const { cnf, createProof } = createDpopClient()
    return { createProof, token: issuer.issueToken({ typ: 'DPoP', client_id: 'demo-cli', cnf }) }
  })
  let requestCount = 0
  return () => {
    const client = clients[requestCount++ % clients.length] as (typeof clients)[number]
    // The origin must equal the `resourceUrl` option in server.js.
    const proof = client.createProof('https://api.example/admin/something', client.token)
    return requestWithHeaders(`Authorization: DPoP ${client.token}`, `DPoP: ${proof}`)
  }
}
