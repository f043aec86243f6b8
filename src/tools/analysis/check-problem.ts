/** An error or warning of `realmgate check`. `--json` prints it, so its fields are public. */
export interface Problem {
  level: 'error' | 'warning'
  /** A stable identifier that scripts and `--ignore` can match. */
  code: string
  message: string
  /** What the user should do about the problem. */
  fix: string
}

/** Creates a problem with the level `error`. It neither throws nor logs. */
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
