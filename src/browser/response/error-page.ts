// The HTML page that a page navigation gets instead of a JSON error. It contains only fixed text
// and the app's own URLs, and nothing from the request.
import { hash } from 'node:crypto'
import type { FastifyReply } from 'fastify'
import { escapeHtml } from '../../lib/html.js'
import { isInFrame } from '../app-urls.js'

export type ErrorPageKind =
  | 'signInFailed'
  | 'formWithoutSession'
  | 'signInAgain'
  | 'signInFromFrame'
  | 'forbidden'
  | 'unavailable'
  | 'formNotSent'
  | 'notSignedOut'

export interface ErrorPageLinks {
  readonly loginUrl: string
  readonly homeUrl: string
}

interface PageContent {
  readonly title: string
  readonly text: string
  /**
   * A link that is shown before the link to the start page. `reload` is rendered as an empty
   * `href`, which loads the current URL again.
   */
  readonly action?: { readonly label: string; readonly target: 'login' | 'reload' }
}

const PAGES: Record<ErrorPageKind, PageContent> = {
  signInFailed: {
    title: 'The sign-in did not finish',
    text: 'It was cancelled, or something went wrong on the way. If this keeps happening, allow cookies for this site.',
    action: { label: 'Try again', target: 'login' },
  },
  formWithoutSession: {
    title: 'Please sign in again',
    text: 'What you sent was not saved. To send it again as it was, sign in from a new tab, then reload this page.',
    action: { label: 'Sign in', target: 'login' },
  },
  signInAgain: {
    title: 'Please sign in again',
    text: 'This page needs a newer or a stronger sign-in than you have.',
    action: { label: 'Sign in', target: 'login' },
  },
  signInFromFrame: {
    title: 'Please sign in',
    text: 'The sign-in opens in a new tab. Afterwards, reload this page.',
    action: { label: 'Sign in', target: 'login' },
  },
  forbidden: {
    title: 'You do not have access',
    text: 'If you should have, ask whoever runs this site.',
  },
  unavailable: {
    title: 'Your sign-in cannot be checked just now',
    text: 'Wait a moment, then try again.',
    action: { label: 'Try again', target: 'reload' },
  },
  formNotSent: {
    title: 'Your sign-in cannot be checked just now',
    text: 'What you sent was not saved. Wait a moment, then reload this page to send it again.',
  },
  notSignedOut: {
    title: 'The sign-out did not finish',
    text: 'The sign-in service may still remember you. On a shared computer, close the browser.',
  },
}

const STYLE = `
:root { color-scheme: light dark; background: Canvas; color: CanvasText; font: 1rem/1.5 system-ui, sans-serif }
body { max-width: 32rem; margin: 15vh auto 0; padding: 0 1.25rem }
h1 { font-size: 1.5rem; line-height: 1.25 }
a { display: inline-block; margin-right: 1.5rem; padding: 0.6rem 0 }
a:first-child { font-weight: 600 }
small { opacity: 0.75 }
`

/**
 * Sets the page's headers and returns its HTML. `code` is not escaped, so it must be one of the
 * plugin's error codes.
 */
export function renderErrorPage(
  reply: FastifyReply,
  kind: ErrorPageKind,
  code: string,
  { loginUrl, homeUrl }: ErrorPageLinks,
): string {
  const { title, text, action } = PAGES[kind]
  // A frame may show the page, which has only links. The app's own `X-Frame-Options` still applies.
  const isFramed = isInFrame(reply.request)
  const frameAncestors = isFramed ? '' : "; frame-ancestors 'none'"
  // Keycloak does not allow its login page in a frame.
  const loginTarget = isFramed ? ' target="_blank"' : ''
  reply.type('text/html; charset=utf-8').headers({
    'content-security-policy': `default-src 'none'; style-src 'sha256-${hash('sha256', STYLE, 'base64')}'${frameAncestors}`,
    // The callback's URL contains the authorization code, which must not leak through Referer.
    'referrer-policy': 'no-referrer',
  })
  const attributes =
    action?.target === 'login' ? `href="${escapeHtml(loginUrl)}"${loginTarget}` : 'href=""'
  const actionLink = action ? `<a ${attributes}>${action.label}</a> ` : ''
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}</style>
<main>
<h1>${title}</h1>
<p>${text}</p>
<p>${actionLink}<a href="${escapeHtml(homeUrl)}">Go to the start page</a></p>
<p><small>${reply.statusCode} ${code}</small></p>
</main>
</html>
`
}
