// The script of the page that `realmgate routes --html` prints. Names are only ever set as text.
const CALLERS_PER_PAGE = 40
const NAMES_IN_HEADING = 3
const MEANINGS = {
  200: 'Admitted',
  conditional: 'Admitted under a condition',
  unknown: 'Not known',
  401: 'Refused with 401',
  403: 'Refused with 403',
}

const byId = (id) => document.getElementById(id)
const matrices = JSON.parse(byId('data').textContent)
let firstCaller = 0

function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties)
  node.append(...children)
  return node
}

const matcherFor = (id) => {
  const words = byId(id).value.toLowerCase().split(/\s+/).filter(Boolean)
  return (text) => words.every((word) => text.toLowerCase().includes(word))
}
const summarize = (names, count) =>
  names.slice(0, count).join(', ') +
  (names.length > count ? ` and ${names.length - count} more` : '')
const cellOf = ({ cells, results }, route, caller) => cells[results[caller.result][route.column]]

function filter(matrix) {
  const [matchesRoute, matchesCaller] = [matcherFor('routes'), matcherFor('callers')]
  const routes = matrix.routes.filter(({ method, path, access }) =>
    matchesRoute(`${method} ${path} ${access}`),
  )
  const callers = matrix.callers
    .map((caller) => {
      const rest = `${caller.kind} ${caller.clients.join(' ')}`
      return { ...caller, names: caller.names.filter((name) => matchesCaller(`${name} ${rest}`)) }
    })
    .filter(({ names }) => names.length > 0)
  if (!byId('admitted').checked) return { matrix, routes, callers }
  const mayPass = (route, caller) => ![401, 403].includes(cellOf(matrix, route, caller).status)
  return {
    matrix,
    routes: routes.filter((route) => callers.some((caller) => mayPass(route, caller))),
    callers: callers.filter((caller) => routes.some((route) => mayPass(route, caller))),
  }
}

function reasonsOf({ met, unmet, conditions, problem }, caller, route) {
  const chains = new Map(caller.chains)
  const reasons = [
    ...met.flatMap((need) => chains.get(need) ?? `${need}, from a mapper of the client`),
    ...unmet.map((need) =>
      chains.has(need)
        ? `has ${chains.get(need)[0]}, but the client's scope or mappers leave it out of the token`
        : `lacks ${need}`,
    ),
    ...conditions.map((condition) => `only with: ${condition}`),
    ...(problem ? [problem] : []),
  ]
  return reasons.length > 0 ? reasons : [`the route's access is: ${route.access}`]
}

function showReason(button, route, caller, cell) {
  document.querySelector('[aria-current]')?.removeAttribute('aria-current')
  button.setAttribute('aria-current', 'true')
  const close = () => {
    byId('reason').hidden = true
    button.removeAttribute('aria-current')
    button.focus()
  }
  byId('reason').replaceChildren(
    element('button', { type: 'button', onclick: close }, 'Close'),
    element('h2', {}, `${MEANINGS[cell.status]}: ${route.method} ${route.path}`),
    element('ul', {}, ...reasonsOf(cell, caller, route).map((text) => element('li', {}, text))),
    element('p', {}, element('b', {}, `${caller.kind}: `), caller.names.join(', ')),
    element('p', {}, element('b', {}, 'through: '), caller.clients.join(', ')),
  )
  byId('reason').hidden = false
  button.scrollIntoView({ block: 'nearest' })
}

function tableOf({ matrix, routes, callers }) {
  const shown = callers.slice(firstCaller, firstCaller + CALLERS_PER_PAGE)
  const headings = shown.map(({ kind, names, clients }) =>
    element(
      'th',
      { scope: 'col' },
      element('small', {}, kind),
      element('span', {}, summarize(names, NAMES_IN_HEADING)),
      element('small', {}, `through ${summarize(clients, 2)}`),
    ),
  )
  const rowOf = (route) =>
    element(
      'tr',
      {},
      element(
        'th',
        { scope: 'row' },
        element('code', {}, `${route.method} ${route.path}`),
        element('small', {}, route.access),
      ),
      ...shown.map((caller) => {
        const cell = cellOf(matrix, route, caller)
        const button = element('button', { type: 'button' }, String(cell.status))
        button.onclick = () => showReason(button, route, caller, cell)
        return element('td', { className: `status-${cell.status}` }, button)
      }),
    )
  const head = element('tr', {}, element('th', { scope: 'col' }, 'Route'), ...headings)
  return element(
    'table',
    {},
    element('thead', {}, head),
    element('tbody', {}, ...routes.map(rowOf)),
  )
}

function render() {
  const filtered = matrices.map(filter).filter(({ routes }) => routes.length > 0)
  const countRoutes = (list) => list.reduce((sum, { routes }) => sum + routes.length, 0)
  const callerCount = Math.max(0, ...filtered.map(({ callers }) => callers.length))
  const lastCaller = Math.min(callerCount, firstCaller + CALLERS_PER_PAGE)
  const isPaged = callerCount > CALLERS_PER_PAGE
  const range = isPaged ? `${firstCaller + 1} to ${lastCaller} of ` : ''
  byId('count').textContent =
    `Routes: ${countRoutes(filtered)} of ${countRoutes(matrices)}. Columns of callers: ${range}${callerCount}.`
  Object.assign(byId('previous'), { hidden: !isPaged, disabled: firstCaller === 0 })
  Object.assign(byId('next'), { hidden: !isPaged, disabled: lastCaller === callerCount })
  byId('reason').hidden = true
  byId('tables').replaceChildren(
    ...(filtered.length > 0
      ? filtered.map(tableOf)
      : [element('p', {}, 'Nothing matches the filter.')]),
  )
}

function showFrom(index) {
  firstCaller = index
  render()
}

for (const id of ['routes', 'callers', 'admitted']) byId(id).oninput = () => showFrom(0)
byId('previous').onclick = () => showFrom(firstCaller - CALLERS_PER_PAGE)
byId('next').onclick = () => showFrom(firstCaller + CALLERS_PER_PAGE)
render()
