// Builds the page that `routes --html` prints. Its script and style are in assets/.
import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { checkFileLimits } from '../analysis/realm-file-checks.js'
import { buildPageMatrix } from './page-data.js'
import { escapeHtml } from '../../lib/html.js'
import { PACKAGE_ROOT } from '../../lib/package-root.js'
import { show } from '../../lib/show.js'
import { InputError } from '../../lib/text-file.js'
import type { RealmTarget } from '../cli/realm-flags.js'
import { notesOnMatrix } from './matrix-notes.js'
import { escapeControlChars } from '../cli/terminal.js'

/** A browser normalizes line endings before it compares a hash. */
const readAsset = (name: string): string =>
  readFileSync(new URL(`assets/${name}`, PACKAGE_ROOT), 'utf8').replaceAll('\r\n', '\n')
const hashSource = (text: string): string =>
  `'sha256-${createHash('sha256').update(text).digest('base64')}'`
const toHtml = (text: string): string => escapeHtml(escapeControlChars(text))

/** With `username`, the page has only that caller. */
export function buildRoutesPage(target: RealmTarget, username: string | undefined): string {
  const { realmModel } = target.simulations[0]
  const matrices = target.simulations.map((simulation) => buildPageMatrix(simulation, username))
  if (username !== undefined && matrices.every(({ callers }) => callers.length === 0)) {
    throw new InputError(`the realm has no user ${show(username)} who can get a token`)
  }
  const notes = [
    ...checkFileLimits(realmModel).map(({ message }) => `${message}.`),
    ...notesOnMatrix(target),
    ...(matrices.length < target.registrations.length
      ? ['Routes whose instance of the plugin does not trust this realm are not shown.']
      : []),
  ]
  // A bidirectional mark in a name would reorder the text around it, and `<` could end the element.
  const data = JSON.stringify(matrices, (_key, value: unknown) =>
    typeof value === 'string' ? escapeControlChars(value) : value,
  ).replaceAll('<', '\\u003c')
  const [script, style] = [readAsset('routes-page.js'), readAsset('routes-page.css')]
  const source = realmModel.json.live
    ? `Read from the running server on ${new Date().toISOString().slice(0, 16).replace('T', ' at ')} UTC.`
    : 'Worked out from a realm file.'
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; script-src ${hashSource(script)}; style-src ${hashSource(style)}; base-uri 'none'; form-action 'none'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Access in the realm ${toHtml(realmModel.name)}</title>
<style>${style}</style>
<header>
<h1>Access in the realm ${toHtml(realmModel.name)}</h1>
<p>${source} Each cell is the status that a caller gets on a route. Select one to see why.</p>
${notes.map((note) => `<p class="note">${toHtml(note)}</p>`).join('\n')}
<noscript><p class="note">This page needs JavaScript. It loads nothing from the network.</p></noscript>
<div class="filters" role="search">
<label>Routes <input id="routes" type="search" placeholder="Method, path or access"></label>
<label>Callers <input id="callers" type="search" placeholder="User, role or client"></label>
<label><input id="admitted" type="checkbox"> Hide what is always refused</label>
<span id="count" role="status"></span>
<button id="previous" type="button" hidden>Previous callers</button>
<button id="next" type="button" hidden>Next callers</button>
</div>
</header>
<main id="tables"></main>
<aside id="reason" aria-label="Reason" aria-live="polite" hidden></aside>
<script id="data" type="application/json">${data}</script>
<script type="module">${script}</script>
</html>`
}
