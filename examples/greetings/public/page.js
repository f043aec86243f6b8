// No token is in reach of this script: the browser sends the HttpOnly cookie by itself.
const byId = (id) => document.getElementById(id)
const list = byId('greetings')
const text = byId('text')
const dates = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' })
const DRAFT = 'draft'
const ROLES = { SUPER_ADMIN: 'Super admin', ADMIN: 'Admin' }

let next = null

async function call(method, path, body, credentials = 'same-origin') {
  const json = body && {
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(body),
  }
  const response = await fetch(path, { method, credentials, ...json }).catch(() => {
    throw new Error('The server cannot be reached.')
  })
  const answer = await response.json().catch(() => ({}))
  if (response.ok) return answer
  throw Object.assign(new Error(`${answer.message ?? 'Something went wrong'}.`), {
    status: response.status,
  })
}

function showProblem(message, { canRetry = false } = {}) {
  byId('problem').hidden = message === ''
  byId('problem-text').textContent = message
  byId('retry').hidden = !canRetry
}

/** Runs a button's work once at a time. The button is not disabled, which would drop the keyboard's focus. */
async function act(button, failure, work) {
  if (button.ariaDisabled === 'true') return
  button.ariaDisabled = 'true'
  showProblem('')
  try {
    await work()
  } catch (error) {
    if (error.status === 401) await load()
    showProblem(
      `${failure} ${error.status === 401 ? 'Your session has ended; sign in again.' : error.message}`,
    )
  } finally {
    button.ariaDisabled = 'false'
  }
}

function itemFor({ id, author, company, text, createdAt, canDelete }) {
  const item = byId('greeting').content.firstElementChild.cloneNode(true)
  const part = (selector) => item.querySelector(selector)
  part('.avatar').textContent = [...author][0]
  part('.author').textContent = author
  Object.assign(part('.company'), { textContent: company, hidden: company === null })
  Object.assign(part('time'), {
    dateTime: createdAt,
    textContent: dates.format(new Date(createdAt)),
  })
  part('.text').textContent = text

  const button = part('.delete')
  if (!canDelete) button.remove()
  button.ariaLabel = `Delete the greeting of ${author}: ${[...text].slice(0, 40).join('')}`
  button.addEventListener('click', () =>
    act(button, 'The greeting was not deleted.', async () => {
      await call('DELETE', `api/greetings/${id}`).catch((error) => {
        if (error.status !== 404) throw error
      })
      item.remove()
      byId('latest').focus({ preventScroll: true })
      announce('Greeting deleted.')
    }),
  )
  return item
}

function announce(message) {
  byId('status').textContent = message
  byId('empty').hidden = list.children.length > 0 || next !== null
  byId('more').hidden = next === null
}

function showAccount(principal) {
  for (const id of ['entry', 'welcome']) byId(id).hidden = principal !== null
  for (const id of ['account', 'compose']) byId(id).hidden = principal === null
  byId('name').textContent = principal?.username ?? ''
  const role =
    Object.entries(ROLES).find(([name]) => principal?.roles.includes(name))?.[1] ?? 'Member'
  byId('standing').textContent = principal
    ? [role, principal.claims.company].filter(Boolean).join(' at ')
    : ''
}

async function load() {
  showProblem('')
  const [session, page] = await Promise.allSettled([
    call('GET', 'auth/session'),
    // While the sign-in service is away, the list can still be read as a visitor.
    call('GET', 'api/greetings').catch(() => call('GET', 'api/greetings', undefined, 'omit')),
  ])
  if (session.value) showAccount(session.value.principal)
  else if (session.reason.status === 503) byId('account').hidden = false
  if (page.value) {
    list.replaceChildren(...page.value.greetings.map(itemFor))
    next = page.value.next
    announce('')
  }
  if (page.reason) {
    showProblem(`The greetings could not be loaded. ${page.reason.message}`, { canRetry: true })
  } else if (session.reason) {
    showProblem('Your sign-in cannot be checked just now, so you can only read.', {
      canRetry: true,
    })
  }
  byId('loading').hidden = true
}

/** What is typed outlasts a reload, and a new sign-in. */
function setDraft(draft) {
  if (text.value !== draft) text.value = draft
  sessionStorage.setItem(DRAFT, draft)
  byId('left').textContent = `${text.maxLength - draft.length} characters left`
}

text.addEventListener('input', () => setDraft(text.value))
byId('retry').addEventListener('click', load)

byId('compose').addEventListener('submit', (event) => {
  event.preventDefault()
  act(byId('post'), 'Your greeting was not posted.', async () => {
    list.prepend(itemFor(await call('POST', 'api/greetings', { text: text.value })))
    setDraft('')
    announce('Greeting posted.')
  })
})

byId('more').addEventListener('click', () =>
  act(byId('more'), 'Older greetings could not be loaded.', async () => {
    const page = await call('GET', `api/greetings?before=${next}`)
    list.append(...page.greetings.map(itemFor))
    next = page.next
    announce(`${page.greetings.length} older greetings shown.`)
  }),
)

// It is a form, since the sign-out may have to go on to Keycloak's own page.
byId('account').addEventListener('submit', () => setDraft(''))

setDraft(sessionStorage.getItem(DRAFT) ?? '')
load()
