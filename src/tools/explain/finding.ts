import type { Reason, Refusal, RefusalCode } from '../../refusal.js'

/** The result of one check of `realmgate explain`. `--json` makes its fields public. */
export interface Finding extends Reason {
  /** The name of the check, such as `signature` or `access`. */
  name: string
  /** `unknown` means that only a running server or a real request can decide the check. */
  verdict: 'pass' | 'fail' | 'unknown'
  code?: RefusalCode
}

export const failedFinding = (name: string, { code, reason }: Refusal): Finding => ({
  name,
  verdict: 'fail',
  code,
  ...reason,
})

/** Returns a failed finding if there is a refusal, and a passed finding otherwise. */
export const toFinding = (
  name: string,
  refusal: Refusal | undefined,
  expected: string,
  actual: string,
): Finding => (refusal ? failedFinding(name, refusal) : passedFinding(name, expected, actual))

export const passedFinding = (name: string, expected: string, actual: string): Finding => ({
  name,
  verdict: 'pass',
  expected,
  actual,
})

export const unknownFinding = (name: string, expected: string, actual: string): Finding => ({
  name,
  verdict: 'unknown',
  expected,
  actual,
})
