// Keeps each user's draft for the life of the tab, so that it outlasts a reload and a new sign-in.
// A draft is `{ text, attempt, savedAt }`. `attempt` has the text and idempotency key of an
// unconfirmed post.
const KEY_PREFIX = 'draft:v2:'
const keyOf = ({ subject }) => KEY_PREFIX + subject
/** Version 1 is the bare text, with no author. */
const VERSION_1_KEY = 'draft'

/** A browser that blocks cookies throws at any use of its storage. */
export function withStorage(use) {
  try {
    return use(sessionStorage)
  } catch {
    return undefined
  }
}

export const isStorageBlocked = () => withStorage(() => false) ?? true

export const loadDraft = (user) =>
  withStorage((storage) => JSON.parse(storage.getItem(keyOf(user)))) ?? { text: '' }

/** Returns whether the draft was stored. */
export const saveDraft = (user, draft) =>
  withStorage((storage) => {
    if (draft.text === '') storage.removeItem(keyOf(user))
    else storage.setItem(keyOf(user), JSON.stringify({ ...draft, savedAt: Date.now() }))
    return true
  }) ?? false

/** Deletes this tab's drafts that were saved by that time. Without `subject`, they may be anyone's. */
export const deleteDrafts = (subject, time) =>
  withStorage((storage) => {
    const keys = subject
      ? [keyOf({ subject })]
      : Object.keys(storage).filter((key) => key.startsWith(KEY_PREFIX))
    for (const key of keys) {
      if (!(JSON.parse(storage.getItem(key))?.savedAt > time)) storage.removeItem(key)
    }
  })

/**
 * A version 1 draft goes to the user who is signed in when it is first seen, and to nobody later.
 */
export function migrateDraft(user) {
  withStorage((storage) => {
    const text = storage.getItem(VERSION_1_KEY)
    if (user && text) saveDraft(user, { text })
    storage.removeItem(VERSION_1_KEY)
  })
}
