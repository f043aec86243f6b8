// The test issuer's HTML pages.
import { hash } from 'node:crypto'
import type { FastifyReply } from 'fastify'
import { escapeHtml } from '../../lib/html.js'

/** A user who is not among these is signed in by name. */
export const MAX_LISTED_USERS = 1000
/** A shorter list needs no search. */
const MIN_SEARCHED_USERS = 10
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
  readonly unlistedCount: number
  readonly takesAnyName: boolean
  readonly problem?: string
}

const STYLE = `
:root { color-scheme: light dark; background: Canvas; color: CanvasText; font: 1rem/1.5 system-ui, sans-serif }
body { max-width: 32rem; margin: 8vh auto; padding: 0 1.25rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; line-height: 1.25; margin-bottom: 0.25rem }
ul { list-style: none; margin: 1rem 0; padding: 0 }
button, input { box-sizing: border-box; padding: 0.6rem 0.9rem; border: 1px solid GrayText; border-radius: 0.5rem; background: none; color: inherit; font: inherit }
button { cursor: pointer; font-weight: 600 }
button:hover { border-color: LinkText; color: LinkText }
li button { width: 100%; margin-bottom: 0.5rem; overflow: hidden; overflow-wrap: anywhere; text-align: start }
small, label { display: block }
small { font-weight: 400; opacity: 0.8 }
input { width: 100% }
h2 { font-size: 1.1rem; margin: 2rem 0 0.5rem }
.by-name { display: grid; grid-template-columns: 1fr 1fr auto; gap: 0.5rem; align-items: end }
@media (max-width: 28rem) { .by-name { grid-template-columns: 1fr } }
[role="alert"] { padding-left: 0.75rem; border-left: 4px solid crimson }
`

const SEARCH_SCRIPT = `
const [search, count] = ['search', 'count'].map((id) => document.getElementById(id))
search.addEventListener('input', () => {
  const words = search.value.toLowerCase().split(' ')
  const items = [...document.querySelectorAll('li')]
  for (const item of items) item.hidden = !words.every((word) => item.textContent.toLowerCase().includes(word))
  count.textContent = items.filter((item) => !item.hidden).length + ' of ' + items.length + ' users'
})
`

/** A name may contain marks that change the direction of text. `bdi` confines them. */
const showName = (name: string): string => `<bdi>${escapeHtml(name)}</bdi>`

function sendPage(reply: FastifyReply, title: string, content: string): FastifyReply {
  return reply.type('text/html; charset=utf-8').headers({
    'content-security-policy': `default-src 'none'; style-src 'sha256-${hash('sha256', STYLE, 'base64')}'; script-src 'sha256-${hash('sha256', SEARCH_SCRIPT, 'base64')}'; frame-ancestors 'none'`,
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
  const describeList = (names: readonly string[]): string =>
    names.slice(0, MAX_LISTED_ROLES).map(showName).join(', ') +
    (names.length > MAX_LISTED_ROLES ? ` and ${names.length - MAX_LISTED_ROLES} more` : '')
  const details =
    roles.length + organizations.length > 0
      ? [roles, organizations].map(describeList).filter(Boolean)
      : ['No roles']
  const lines = details.map((line) => ` <small>${line}</small>`).join('')
  return `<li><button name="username" value="${escapeHtml(username)}">${showName(username)}${lines}</button></li>`
}

export function sendLoginPage(reply: FastifyReply, page: LoginPage): FastifyReply {
  const { realmName, clientId, users, unlistedCount, takesAnyName, problem } = page
  const form = (content: string): string =>
    `<form method="post" action="${escapeHtml(page.action)}">${content}</form>`
  // The ids are Keycloak's, so that one login script works on both.
  const fields = `<div class="by-name">
<label>Username <input id="username" name="username" required autocapitalize="none" autocomplete="off"></label>
<label>Password <input id="password" name="password" type="password" autocomplete="off"></label>
<button id="kc-login">Sign in</button>
</div>`
  const search = `<label>Search by name, role or organization <input id="search" type="search" autocomplete="off"></label>
<small id="count" role="status">${users.length} users</small>`
  const isSearched = users.length >= MIN_SEARCHED_USERS
  const parts = [
    `<p>Choose who signs in to ${showName(clientId)}. Any password will do, or none.</p>`,
    problem !== undefined && `<p role="alert">${escapeHtml(problem)}</p>`,
    form(fields),
    users.length === 0 &&
      !takesAnyName &&
      '<p>The realm file has no enabled user. Add one under "users", with "enabled": true.</p>',
    users.length > 0 && '<h2>Or pick a user</h2>',
    isSearched && search,
    users.length > 0 && form(`<ul>\n${users.map(userButton).join('\n')}\n</ul>`),
    unlistedCount > 0 &&
      `<p>${unlistedCount} more users are not listed. Sign in as one of them by name.</p>`,
    isSearched && `<script>${SEARCH_SCRIPT}</script>`,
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
