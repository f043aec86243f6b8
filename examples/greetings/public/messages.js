// The page's error message, and its announcements for screen readers.
import { byId } from './dom.js'

export function showProblem(message, { canRetry = false } = {}) {
  byId('problem').hidden = message === ''
  byId('problem-text').textContent = message
  byId('retry').hidden = !canRetry
}

export const clearProblem = () => showProblem('')

export function announce(message) {
  byId('status').textContent = message
}
