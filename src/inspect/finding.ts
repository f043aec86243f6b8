import type { Reason, Refusal, RefusalCode } from '../refusal.js'

/** One line of `explain`. */
export interface Finding extends Reason {
  name: string
  /** `unknown` is for what only a running server or a real request can tell. */
  verdict: 'pass' | 'fail' | 'unknown'
  code?: RefusalCode
}

export const failed = (name: string, { code, reason }: Refusal): Finding => ({
  name,
  verdict: 'fail',
  code,
  ...reason,
})

export const judged = (
  name: string,
  refusal: Refusal | undefined,
  expected: string,
  actual: string,
): Finding => (refusal ? failed(name, refusal) : { name, verdict: 'pass', expected, actual })

export const unknown = (name: string, expected: string, actual: string): Finding => ({
  name,
  verdict: 'unknown',
  expected,
  actual,
})
