import type { RealmgateOptions } from '../index.js'

export type Fetch = NonNullable<RealmgateOptions['fetch']>

/** Calls Keycloak through this HTTP proxy, or straight without one. A call to an https URL is a tunnel, so the proxy sees only the host. */
export async function fetchThrough(proxyUrl: string | undefined): Promise<Fetch> {
  if (proxyUrl === undefined) return fetch
  const undici = await import('undici')
  // Most proxies open tunnels only to port 443, so a plain call is passed on as it is.
  const dispatcher = new undici.ProxyAgent({ uri: proxyUrl, proxyTunnel: false })
  // Node's own fetch takes only a dispatcher of the undici that it was built with.
  return (url, init) => undici.fetch(url, { ...(init as object), dispatcher })
}
