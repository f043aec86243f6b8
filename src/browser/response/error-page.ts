// The page that a browser gets in place of an error's JSON. It holds fixed text and the app's own addresses, and nothing of the request.
import { hash } from 'node:crypto'
import type { FastifyReply } from 'fastify'

export type Situation =
  | 'signInFailed'
  | 'formWithoutSession'
  | 'signInAgain'
  | 'forbidden'
  | 'unavailable'
  | 'notSent'
  | 'notSignedOut'

export interface Links {
  readonly login: string
  readonly home: string
}

interface Words {
  readonly title: string
  readonly text: string
  /** The first link, which the start page follows. An empty address loads this one again. */
  readonly action?: [label: string, to: 'login' | 'reload']
}

const WORDS: Record<Situation, Words> = {
  signInFailed: {
    title: 'The sign-in did not finish',
    text: 'It was cancelled, or something went wrong on the way. If this keeps happening, allow cookies for this site.',
    action: ['Try again', 'login'],
  },
  formWithoutSession: {
    title: 'Please sign in again',
    text: 'What you sent was not saved. To send it again as it was, sign in from a new tab, then reload this page.',
    action: ['Sign in', 'login'],
  },
  signInAgain: {
    title: 'Please sign in again',
    text: 'This page needs a newer or a stronger sign-in than you have.',
    action: ['Sign in', 'login'],
  },
  forbidden: {
    title: 'You do not have access',
    text: 'If you should have, ask whoever runs this site.',
  },
  unavailable: {
    title: 'Your sign-in cannot be checked just now',
    text: 'Wait a moment, then try again.',
    action: ['Try again', 'reload'],
  },
  notSent: {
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

const escaped = (text: string): string =>
  text.replace(/[&<>"]/g, (char) => `&#${char.charCodeAt(0)};`)

/** Sets the page's headers, and gives its text. `code` is one of ours. */
export function errorPage(
  reply: FastifyReply,
  situation: Situation,
  code: string,
  { login, home }: Links,
): string {
  const { title, text, action } = WORDS[situation]
  reply.type('text/html; charset=utf-8').headers({
    'content-security-policy': `default-src 'none'; style-src 'sha256-${hash('sha256', STYLE, 'base64')}'; frame-ancestors 'none'`,
    // The callback's URL holds a code.
    'referrer-policy': 'no-referrer',
  })
  const first = action
    ? `<a href="${action[1] === 'login' ? escaped(login) : ''}">${action[0]}</a> `
    : ''
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}</style>
<main>
<h1>${title}</h1>
<p>${text}</p>
<p>${first}<a href="${escaped(home)}">Go to the start page</a></p>
<p><small>${reply.statusCode} ${code}</small></p>
</main>
</html>
`
}
