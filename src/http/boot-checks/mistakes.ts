const MAX_MISTAKES_SHOWN = 20

/** Stops the boot with a single error that lists the configuration mistakes, if there are any. */
export function throwIfMistakes(found: readonly string[]): void {
  const mistakes = [...new Set(found)]
  if (mistakes.length === 0) return
  const lines = mistakes.slice(0, MAX_MISTAKES_SHOWN)
  if (mistakes.length > lines.length) lines.push(`and ${mistakes.length - lines.length} more`)
  throw new Error(
    `realmgate: ${lines.length === 1 ? '' : 'the access rules have mistakes:\n- '}${lines.join('\n- ')}`,
  )
}
