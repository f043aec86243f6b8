// The header: who is signed in, or the links to sign in.
import { byId } from './dom.js'

const ROLE_LABELS = { SUPER_ADMIN: 'Super admin', ADMIN: 'Admin' }

function standingOf({ roles, claims }) {
  const role = Object.keys(ROLE_LABELS).find((name) => roles.includes(name))
  return [ROLE_LABELS[role] ?? 'Member', claims.company].filter(Boolean).join(' at ')
}

/** `user` is `null` for a visitor, and `undefined` while it is not known who is signed in. */
export function showAccount(user) {
  for (const id of ['entry', 'welcome']) byId(id).hidden = user !== null
  byId('account').hidden = !user
  byId('name').textContent = user?.username ?? ''
  byId('standing').textContent = user ? standingOf(user) : ''
}

/** While the sign-in service is unavailable, a user must still be able to sign out. */
export function showSignOut() {
  byId('account').hidden = false
}
