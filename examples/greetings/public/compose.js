// The form for a new greeting.
import { postGreeting } from './api.js'
import { byId, charactersOf } from './dom.js'
import { deleteDrafts, loadDraft, saveDraft } from './drafts.js'

const MAX_CHARACTERS = 280

const field = byId('text')
/** The user whose draft the form shows. */
let author
let draft = { text: '' }

function setDraft(newDraft) {
  draft = newDraft
  if (field.value !== draft.text) field.value = draft.text
  const isStored = Boolean(author) && saveDraft(author, draft)
  byId('kept').hidden = !isStored || draft.text === ''
  const left = MAX_CHARACTERS - charactersOf(draft.text.trim()).length
  const amount = `${Math.abs(left)} ${Math.abs(left) === 1 ? 'character' : 'characters'}`
  byId('left').textContent = left < 0 ? `${amount} too many` : `${amount} left`
  field.ariaInvalid = String(left < 0)
}

/** Shows the form with this user's own draft, or hides it if there is no user. */
export function showCompose(user) {
  const isSameAuthor = user?.subject === author?.subject
  author = user
  byId('compose').hidden = !user
  setDraft(isSameAuthor ? draft : user ? loadDraft(user) : { text: '' })
}

export const hasStoredDraft = (user) => loadDraft(user).text !== ''

/** If it is not known who is signing out, every draft in this tab is deleted. */
export const discardDraft = () => (author ? setDraft({ text: '' }) : deleteDrafts())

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
