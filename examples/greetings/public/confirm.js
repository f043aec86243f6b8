// The dialog that asks before a greeting is deleted.
import { byId } from './dom.js'

/**
 * The buttons start disabled, so that the second half of a double click or tap cannot press one.
 */
const DOUBLE_CLICK_MS = 500

const dialog = byId('confirm')
let enableTimer
/** Resolves the open question. */
let respond = () => {}

/** Resolves to whether the user has confirmed. */
export function confirmDeletion(author, excerpt) {
  byId('confirm-author').textContent = author
  byId('confirm-excerpt').textContent = excerpt
  const buttons = dialog.querySelectorAll('button')
  for (const button of buttons) button.disabled = true
  clearTimeout(enableTimer)
  enableTimer = setTimeout(() => {
    for (const button of buttons) button.disabled = false
    byId('keep').focus()
  }, DOUBLE_CLICK_MS)
  dialog.showModal()
  return new Promise((resolve) => (respond = resolve))
}

export const cancelDeletion = () => dialog.close()

dialog.addEventListener('submit', ({ submitter }) => respond(submitter.value === 'delete'))
// This event comes late, and the dialog may have opened again by then.
dialog.addEventListener('close', () => dialog.open || respond(false))
