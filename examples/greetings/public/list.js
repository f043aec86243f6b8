// The list of greetings.
import { fetchGreetings } from './api.js'
import { confirmDeletion } from './confirm.js'
import { byId, charactersOf } from './dom.js'

const EXCERPT_CHARACTERS = 60

const list = byId('greetings')
const dates = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'short' })
/** The server's cursor for the next page, or `null` after the last page. */
let next = null
let handleDelete

/** `handler` gets the id and the button of a greeting whose deletion the user has confirmed. */
export function onDelete(handler) {
  handleDelete = handler
}

function excerptOf(text) {
  const characters = charactersOf(text.replace(/\s+/g, ' '))
  const ending = characters.length > EXCERPT_CHARACTERS ? '…' : ''
  return characters.slice(0, EXCERPT_CHARACTERS).join('') + ending
}

function itemFor({ id, author, company, text, createdAt, canDelete }) {
  const item = byId('greeting').content.firstElementChild.cloneNode(true)
  const part = (selector) => item.querySelector(selector)
  item.id = `greeting-${id}`
  part('.avatar').textContent = charactersOf(author)[0]
  part('.author').textContent = author
  Object.assign(part('.company'), { textContent: company, hidden: company === null })
  Object.assign(part('time'), {
    dateTime: createdAt,
    textContent: dates.format(new Date(createdAt)),
  })
  part('.text').textContent = text

  const button = part('.delete')
  if (!canDelete) button.remove()
  button.ariaLabel = `Delete the greeting of ${author}: ${excerptOf(text)}`
  button.addEventListener('click', async ({ detail: clickCount }) => {
    // This may be the second half of a double click on the dialog, which has just closed.
    if (clickCount > 1) return
    if (await confirmDeletion(author, excerptOf(text))) handleDelete(id, button)
  })
  return item
}

function update() {
  byId('empty').hidden = list.children.length > 0 || next !== null
  byId('more').hidden = next === null
  // A text that is too tall for its card scrolls, and the keyboard must be able to reach it.
  for (const text of list.querySelectorAll('.text')) {
    if (text.scrollHeight > text.clientHeight) text.tabIndex = 0
  }
}

export function showFirstPage(page) {
  list.replaceChildren(...page.greetings.map(itemFor))
  next = page.next
  update()
}

/** Resolves to the number of greetings that were added. */
export async function showOlder() {
  const before = next
  const page = await fetchGreetings(before)
  // The list has been loaded again in the meantime.
  if (before !== next) return 0
  list.append(...page.greetings.map(itemFor))
  next = page.next
  update()
  return page.greetings.length
}

/** After a retry, the greeting may be in the list already. */
export function addGreeting(greeting) {
  if (!byId(`greeting-${greeting.id}`)) list.prepend(itemFor(greeting))
  update()
}

export function removeGreeting(id) {
  byId(`greeting-${id}`)?.remove()
  update()
}

export function removeDeleteButtons() {
  for (const button of list.querySelectorAll('.delete')) button.remove()
}
