// Connects the parts of the page, and keeps them in step with who is signed in.
import { showAccount, showSignOut } from './account.js'
import { deleteGreeting, fetchGreetings, fetchUser } from './api.js'
import { hasStoredDraft, postDraft, showCompose } from './compose.js'
import { cancelDeletion } from './confirm.js'
import { byId } from './dom.js'
import { isStorageBlocked, migrateDraft } from './drafts.js'
import * as list from './list.js'
import { announce, clearProblem, showProblem } from './messages.js'
import { noteSignOut, onSignOutElsewhere, settleSignOuts } from './sign-outs.js'

/** `null` for a visitor, and `undefined` while it is not known who is signed in. */
let user
/** Counts loads, so that a slow one cannot overwrite a newer one. */
let latestLoad = 0

function setUser(newUser) {
  user = newUser
  if (user !== undefined) {
    settleSignOuts(user)
    migrateDraft(user)
  }
  showAccount(user)
  showCompose(user)
}

/** Removes everything that belongs to the user. */
function forgetUser() {
  latestLoad++
  cancelDeletion()
  clearProblem()
  list.removeDeleteButtons()
  setUser(undefined)
}

async function load() {
  const thisLoad = ++latestLoad
  const ifLatest = (show) => (result) => thisLoad === latestLoad && show(result)
  clearProblem()
  // Each part is shown when it arrives, so that anyone can read while the other hangs.
  const [account, greetings] = await Promise.allSettled([
    fetchUser().then(ifLatest(setUser)),
    fetchGreetings()
      .then(ifLatest(list.showFirstPage))
      .finally(() => (byId('loading').hidden = true)),
  ])
  if (thisLoad !== latestLoad) return
  if (account.reason && !user) {
    showSignOut()
    list.removeDeleteButtons()
  }
  const problem = greetings.reason
    ? `The greetings could not be loaded. ${greetings.reason.message}`
    : account.reason && 'Your sign-in cannot be checked just now, so you can only read.'
  if (problem) showProblem(problem, { canRetry: true })
}

/** Loads the page again for whoever is signed in now. Returns a sentence about the user's draft. */
async function reloadForNewUser() {
  const previous = user
  forgetUser()
  await load()
  if (!previous || previous.subject === user?.subject || !hasStoredDraft(previous)) return ''
  return user
    ? `The draft is kept in this tab for ${previous.username}.`
    : 'Your draft is kept in this tab.'
}

/**
 * Runs a button's work, one run at a time. The button is not disabled, which would drop the
 * keyboard's focus. `describe` turns an error into a message.
 */
async function act(button, work, describe) {
  if (button.ariaDisabled === 'true') return
  button.ariaDisabled = 'true'
  // While the user is unknown, the message about that has the only way to try again.
  if (user !== undefined) clearProblem()
  try {
    await work()
  } catch (error) {
    const draftNote = error.isAccountOutdated ? await reloadForNewUser() : ''
    // The user may have lost a role, which the header and the Delete buttons must then show.
    if (error.status === 403 && !error.isAccountOutdated) await load()
    showProblem(`${describe(error)} ${draftNote}`.trim(), { canRetry: user === undefined })
  } finally {
    button.ariaDisabled = 'false'
  }
}

byId('compose').addEventListener('submit', (event) => {
  event.preventDefault()
  const author = user
  act(
    byId('post'),
    async () => {
      const greeting = await postDraft()
      list.addGreeting({ ...greeting, canDelete: author.subject === user?.subject })
      announce('Greeting posted.')
    },
    ({ message, isOutcomeUnknown }) =>
      isOutcomeUnknown
        ? `${message} Your greeting may not have been posted. Press Post again: the same text will appear only once.`
        : `Your greeting was not posted. ${message}`,
  )
})

list.onDelete((id, button) =>
  act(
    button,
    async () => {
      if (!user) throw new Error('Your sign-in has not been checked yet.')
      await deleteGreeting(user, id)
      list.removeGreeting(id)
      byId('latest').focus({ preventScroll: true })
      announce('Greeting deleted.')
    },
    ({ message, isOutcomeUnknown }) =>
      `The greeting ${isOutcomeUnknown ? 'may not have been' : 'was not'} deleted. ${message}`,
  ),
)

byId('more').addEventListener('click', () =>
  act(
    byId('more'),
    async () => announce(`${await list.showOlder()} older greetings shown.`),
    ({ message }) => `Older greetings could not be loaded. ${message}`,
  ),
)

byId('retry').addEventListener('click', load)
// The sign-out is a form, because it takes the browser through Keycloak's logout.
byId('account').addEventListener('submit', () => noteSignOut(user))

// The Back button can restore this page from memory after a sign-out, whatever its cache headers
// say. So the page forgets its user when it is left, and loads again when it is restored.
addEventListener('pagehide', forgetUser)
addEventListener('pageshow', ({ persisted }) => persisted && load())

/** The user may have signed out, or someone else may have signed in, in another tab. */
async function followOtherTabs() {
  if (user === undefined) return
  const current = await fetchUser().catch(() => user)
  if (user === undefined || current?.sessionId === user?.sessionId) return
  const draftNote = await reloadForNewUser()
  if (draftNote) showProblem(draftNote)
}
document.addEventListener('visibilitychange', () => document.hidden || followOtherTabs())
onSignOutElsewhere(followOtherTabs)

// `navigator.cookieEnabled` is true in Chromium even when cookies are blocked.
byId('no-cookies').hidden = !isStorageBlocked()
load()
