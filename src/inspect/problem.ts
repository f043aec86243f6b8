export interface Problem {
  level: 'error' | 'warning'
  /** Stable, for scripts. */
  code: string
  message: string
  fix: string
}

export const error = (code: string, message: string, fix: string): Problem => ({
  level: 'error',
  code,
  message,
  fix,
})
export const warning = (code: string, message: string, fix: string): Problem => ({
  level: 'warning',
  code,
  message,
  fix,
})
