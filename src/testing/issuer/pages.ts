// The test issuer's HTML pages.
import { hash } from 'node:crypto'
import type { FastifyReply } from 'fastify'
import { escapeHtml } from '../../lib/html.js'

/** A user who is not among these is signed in by name. */
export const MAX_LISTED_USERS = 200
const MAX_LISTED_ROLES = 12

export interface ListedUser {
  readonly username: string
  readonly roles: readonly string[]
  readonly organizations: readonly string[]
}

export interface LoginPage {
  readonly realmName: string
  readonly clientId: string
  /** The URL that the forms post to. */
  readonly action: string
  readonly users: readonly ListedUser[]
  /** Whether the page also has a field for a username. */
  readonly hasNameField: boolean
  readonly problem?: string
}

const STYLE = `
:root { color-scheme: light dark; background: Canvas; color: CanvasText; font: 1rem/1.5 system-ui, sans-serif }
body { max-width: 32rem; margin: 8vh auto; padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: 0.25rem }
ul { list-style: none; margin: 1.5rem 0; padding: 0 }
button, input { box-sizing: border-box; padding: 0.6rem 0.9rem; border: 1px solid GrayText; border-radius: 0.5rem; background: none; color: inherit; font: inherit }
button { cursor: pointer; font-weight: 600 }
button:hover { border-color: LinkText; color: LinkText }
li button { width: 100%; margin-bottom: 0.5rem; overflow: hidden; overflow-wrap: anywhere; text-align: start }
small, label { display: block }
small { font-weight: 400; opacity: 0.8 }
input { width: 60% }
[role="alert"] { padding-left: 0.75rem; border-left: 4px solid crimson }
`

/** A name may contain marks that change the direction of text. `bdi` confines them. */
const showName = (name: string): string => `<bdi>${escapeHtml(name)}</bdi>`

function sendPage(reply: FastifyReply, title: string, content: string): FastifyReply {
  return reply.type('text/html; charset=utf-8').headers({
    'content-security-policy': `default-src 'none'; style-src 'sha256-${hash('sha256', STYLE, 'base64')}'; frame-ancestors 'none'`,
    'x-frame-options': 'DENY',
    // With `no-referrer`, a browser would send the forms with `Origin: null`.
    'referrer-policy': 'same-origin',
  }).send(`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${escapeHtml(title)}</title>
<style>${STYLE}</style>
<main>
<h1>${escapeHtml(title)}</h1>
${content}
<p><small>This is Realmgate's test issuer, not Keycloak. It is for development only.</small></p>
</main>
</html>
`)
}

function userButton({ username, roles, organizations }: ListedUser): string {
  const hiddenCount = roles.length - MAX_LISTED_ROLES
  const roleList = roles.slice(0, MAX_LISTED_ROLES).map(showName).join(', ') || 'No roles'
  const details = [
    hiddenCount > 0 ? `${roleList} and ${hiddenCount} more` : roleList,
    ...(organizations.length > 0 ? [`Member of ${organizations.map(showName).join(', ')}`] : []),
  ]
  const lines = details.map((line) => ` <small>${line}</small>`).join('')
  return `<li><button name="username" value="${escapeHtml(username)}">${showName(username)}${lines}</button></li>`
}

export function sendLoginPage(reply: FastifyReply, page: LoginPage): FastifyReply {
  const { realmName, clientId, users, hasNameField, problem } = page
  const form = (content: string): string =>
    `<form method="post" action="${escapeHtml(page.action)}">${content}</form>`
  const nameField = `<label for="username">${users.length > 0 ? 'Another username' : 'Username'}</label>
<input id="username" name="username" required autocapitalize="none" autocomplete="off"> <button>Sign in</button>`
  const nobody =
    '<p>The realm file has no enabled user. Add one under "users", with "enabled": true.</p>'
  const parts = [
    `<p>Choose who signs in to ${showName(clientId)}. No password is needed.</p>`,
    problem !== undefined && `<p role="alert">${escapeHtml(problem)}</p>`,
    users.length > 0 && form(`<ul>\n${users.map(userButton).join('\n')}\n</ul>`),
    hasNameField ? form(nameField) : users.length === 0 && nobody,
  ]
  return sendPage(reply, `Sign in to ${realmName}`, parts.filter(Boolean).join('\n'))
}

/** Asks for a confirmation, because any site could link to the logout. */
export const sendLogoutPage = (
  reply: FastifyReply,
  action: string,
  username: string,
): FastifyReply =>
  sendPage(
    reply,
    'Sign out?',
    `<p>You are signed in as ${showName(username)}.</p>
<form method="post" action="${escapeHtml(action)}"><button>Sign out</button></form>`,
  )

export const sendMessagePage = (reply: FastifyReply, title: string, text: string): FastifyReply =>
  sendPage(reply, title, `<p>${escapeHtml(text)}</p>`)

/**
 * At its start, keycloak-js waits for this frame to report on third-party cookies. "unsupported"
 * makes it do without Keycloak's other frames. The page has no content, so it may be framed.
 */
export const sendCookieCheckPage = (reply: FastifyReply): FastifyReply =>
  reply
    .type('text/html; charset=utf-8')
    .send("<!doctype html><script>parent.postMessage('unsupported', '*')</script>")
