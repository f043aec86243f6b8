// Swagger UI only forgets its token, at Logout and at a reload. Single sign-on would then sign the same
// user in again, so this plugin for it also ends the Keycloak session.

export const SIGN_OUT_SCRIPT = `
window.createSignOutPlugin = () => {
  let session
  async function endSession() {
    const { url, form } = session ?? {}
    session = undefined
    if (url) await fetch(url, { method: 'POST', mode: 'no-cors', keepalive: true, body: form })
  }
  addEventListener('pagehide', endSession)
  const wrapActions = {
    authorizeOauth2: (original) => (payload) => {
      const { auth, token } = payload
      const form = new URLSearchParams({ client_id: auth.clientId, refresh_token: token.refresh_token })
      if (auth.clientSecret) form.set('client_secret', auth.clientSecret)
      session = { url: auth.schema.get('tokenUrl').replace(/token$/, 'logout'), form }
      // The open dialog would send this code again at its next sign-in.
      delete auth.code
      return original(payload)
    },
    logout: (original) => (names) => endSession().finally(() => original(names)),
  }
  return { statePlugins: { auth: { wrapActions } } }
}
`

/** @fastify/swagger-ui copies this function's source into the page, where it runs. */
export const signOutPlugin = (): unknown =>
  (globalThis as unknown as { createSignOutPlugin: () => unknown }).createSignOutPlugin()
