/** A browser's cookies and Keycloak's login form, without a browser. Cookies are kept by name alone. */
export function cookieJar() {
  const cookies = new Map()
  const jar = {
    cookies,
    header: () => [...cookies].map(([name, value]) => `${name}=${value}`).join('; '),
    keep(lines) {
      for (const line of lines) {
        const [, name, value] = /^([^=]+)=([^;]*)/.exec(line)
        if (value === '' || /Max-Age=0(;|$)/i.test(line)) cookies.delete(name)
        else cookies.set(name, value)
      }
    },
    async fetch(url, init = {}) {
      const response = await fetch(url, {
        redirect: 'manual',
        ...init,
        headers: { cookie: jar.header(), ...init.headers },
      })
      jar.keep(response.headers.getSetCookie())
      return response
    },
  }
  return jar
}

/** Follows an authorization URL, signing in if Keycloak asks. Gives the URL that Keycloak sends the browser back to. */
export async function authorize(url, username, jar = cookieJar(), password = username) {
  let response = await jar.fetch(url)
  // A realm with organizations asks for the name first, and a client may ask for consent last.
  // After a pushed authorization request, the login page is behind a redirect.
  for (let forms = 0; forms < 3; forms++) {
    const location = response.headers.get('location')
    if (/execution=OAUTH_GRANT|login-actions\/authenticate/.test(location)) {
      response = await jar.fetch(location)
    }
    if (response.status !== 200) break
    const action = /action="([^"]+)"/.exec(await response.text())[1].replaceAll('&amp;', '&')
    response = await jar.fetch(new URL(action, url), {
      method: 'POST',
      body: new URLSearchParams({ username, password }),
    })
  }
  if (!response.headers.has('location')) {
    throw new Error(`Keycloak answered ${response.status} and did not send us back`)
  }
  return new URL(response.headers.get('location'))
}
