import type { RealmgateOptions } from '../index.js'

export type Fetch = NonNullable<RealmgateOptions['fetch']>

/**
 * Returns a `fetch` that calls Keycloak through this HTTP proxy, or directly if there is no proxy.
 * Calls to https URLs are tunnelled, so the proxy sees only the host.
 */
export async function createProxyFetch(proxyUrl: string | undefined): Promise<Fetch> {
  if (proxyUrl === undefined) return fetch
  const undici = await import('undici')
  // Most proxies allow tunnels only to port 443, so plain HTTP calls are forwarded without a
  // tunnel.
  const dispatcher = new undici.ProxyAgent({ uri: proxyUrl, proxyTunnel: false })
  // Node's built-in fetch only accepts a dispatcher from the undici version that Node bundles.
  return (url, init) => undici.fetch(url, { ...(init as object), dispatcher })
}
