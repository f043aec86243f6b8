// A sign-out deletes its user's drafts in every tab, but only once it has worked. The page is gone by
// then, so it leaves a note for the next one in `localStorage`: `{ subject, sessionId, time, isDone }`.
import { deleteDrafts, withStorage } from './drafts.js'

const KEY_PREFIX = 'sign-out:v1:'
/** No tab keeps a draft for longer in practice. */
const KEEP_MS = 30 * 24 * 3600 * 1000

/** `user` is `undefined` if it is not known who is signing out. */
export function noteSignOut(user) {
  const note = { subject: user?.subject, sessionId: user?.sessionId, time: Date.now() }
  withStorage(() =>
    localStorage.setItem(
      KEY_PREFIX + crypto.getRandomValues(new Uint32Array(1)),
      JSON.stringify(note),
    ),
  )
}

/** Call this whenever the server has said who is signed in. `user` is `null` for nobody. */
export const settleSignOuts = (user) =>
  withStorage(() => {
    for (const key of Object.keys(localStorage).filter((each) => each.startsWith(KEY_PREFIX))) {
      const note = JSON.parse(localStorage.getItem(key))
      const hasFailed =
        !note.isDone && user && user.sessionId === (note.sessionId ?? user.sessionId)
      if (!hasFailed) deleteDrafts(note.subject, note.time)
      if (hasFailed || Date.now() - note.time > KEEP_MS) localStorage.removeItem(key)
      else if (!note.isDone) localStorage.setItem(key, JSON.stringify({ ...note, isDone: true }))
    }
  })

/** Calls `listener` when another tab has found that a sign-out worked. */
export const onSignOutElsewhere = (listener) =>
  addEventListener('storage', ({ key, newValue }) => {
    if (key?.startsWith(KEY_PREFIX) && JSON.parse(newValue)?.isDone) listener()
  })
