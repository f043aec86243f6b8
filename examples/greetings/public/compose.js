// The form for a new greeting.
import { postGreeting } from './api.js'
import { byId, charactersOf } from './dom.js'
import { loadDraft, saveDraft } from './drafts.js'

const MAX_CHARACTERS = 280
const MAX_LINES = 10

const field = byId('text')
/** The user whose draft the form shows. */
let author
let draft = { text: '' }

const count = (amount, noun) => `${amount} ${noun}${amount === 1 ? '' : 's'}`

function showDraft(newDraft) {
  draft = newDraft
  if (field.value !== draft.text) field.value = draft.text
  byId('kept').hidden = !author || !hasStoredDraft(author)
  const left = MAX_CHARACTERS - charactersOf(draft.text.trim()).length
  const extraLines = draft.text.trim().split(/[\n\u2028\u2029]/).length - MAX_LINES
  const characters = `${count(Math.abs(left), 'character')} ${left < 0 ? 'too many' : 'left'}`
  byId('left').textContent = extraLines > 0 ? `${count(extraLines, 'line')} too many` : characters
  field.ariaInvalid = String(left < 0 || extraLines > 0)
}

function setDraft(newDraft) {
  if (author) saveDraft(author, newDraft)
  showDraft(newDraft)
}

/** Shows the form with this user's own draft, or hides it if there is no user. */
export function showCompose(user) {
  const isSameAuthor = user?.subject === author?.subject
  author = user
  byId('compose').hidden = !user
  showDraft(isSameAuthor ? draft : user ? loadDraft(user) : { text: '' })
}

export const hasStoredDraft = (user) => loadDraft(user).text !== ''

const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join('-')

/**
 * Posts the draft, and resolves to the greeting. The same text is never posted twice by a retry.
 */
export async function postDraft() {
  const user = author
  const { text } = draft
  const isRetry = draft.attempt?.text.trim() === text.trim()
  const attempt = isRetry ? draft.attempt : { text, key: randomKey() }
  setDraft({ text, attempt })
  const greeting = await postGreeting(user, text, attempt.key)
  // Meanwhile the user may have typed more, or the form may have passed to another user.
  const isShown = user.subject === author?.subject
  const { text: currentText } = isShown ? draft : loadDraft(user)
  const nextDraft = { text: currentText === text ? '' : currentText }
  if (isShown) setDraft(nextDraft)
  else saveDraft(user, nextDraft)
  return greeting
}

field.addEventListener('input', () => setDraft({ ...draft, text: field.value }))
