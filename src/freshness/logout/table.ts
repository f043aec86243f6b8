/** Tokens of `issuer` that fit `kind` and `id`, and were issued before `before` (epoch seconds), are revoked. */
export interface Revocation {
  readonly issuer: string
  readonly kind: Kind
  /** Empty for the realm. */
  readonly id: string
  readonly before: number
}

export const KINDS = ['realm', 'client', 'subject', 'session'] as const
export type Kind = (typeof KINDS)[number]

export const MAX_ENTRIES = 200_000

type Times = Record<Kind, Map<string, number>>

const droppable = ({ session, subject }: Times): number => session.size + subject.size

/** The highest size to which the largest of `sizes` must be cut down to free `wanted` places. */
function levelToFree(sizes: number[], wanted: number): number {
  let sum = 0
  for (const [at, size] of sizes.sort((one, other) => other - one).entries()) {
    sum += size
    const level = Math.floor((sum - wanted) / (at + 1))
    if (level >= (sizes[at + 1] ?? 0)) return level
  }
  return 0
}

/** What is revoked, in memory and bounded. A time only ever moves forward, so entries can arrive in any order, and twice. */
export class RevocationTable {
  readonly #byIssuer = new Map<string, Times>()
  readonly keepSeconds: number
  readonly maxEntries: number
  #size = 0
  #prunedAtSeconds = 0

  /** An entry is of no use once every token that it covers is too old anyway, which is after `keepSeconds`. */
  constructor(keepSeconds: number, maxEntries = MAX_ENTRIES) {
    this.keepSeconds = keepSeconds
    this.maxEntries = maxEntries
  }

  isLive({ before }: Pick<Revocation, 'before'>): boolean {
    return before + this.keepSeconds > Date.now() / 1000
  }

  /** Gives whether it was news. */
  add(entry: Revocation): boolean {
    const { issuer, kind, id, before } = entry
    if (!this.isLive(entry)) return false
    this.#prune()
    const times: Times = this.#byIssuer.get(issuer) ?? {
      realm: new Map(),
      client: new Map(),
      subject: new Map(),
      session: new Map(),
    }
    this.#byIssuer.set(issuer, times)
    if (before <= Math.max(times.realm.get('') ?? 0, times[kind].get(id) ?? 0)) return false
    this.#size -= droppable(times)
    // Deleted first, so that each map stays in order of age.
    times[kind].delete(id)
    times[kind].set(id, before)
    this.#size += droppable(times)
    if (this.#size > this.maxEntries) this.#makeRoom()
    return true
  }

  /** The kind of entry that covers such a token, if any does. */
  covering(issuer: string, issuedAt: number, ids: Record<Kind, unknown>): Kind | undefined {
    const times = this.#byIssuer.get(issuer)
    return (
      times && KINDS.find((kind) => issuedAt < (times[kind].get(ids[kind] as string) ?? -Infinity))
    )
  }

  *entries(): Generator<Revocation> {
    for (const [issuer, times] of this.#byIssuer) {
      for (const kind of KINDS)
        for (const [id, before] of times[kind])
          if (this.isLive({ before })) yield { issuer, kind, id, before }
    }
  }

  /**
   * The realms with the most entries pay: their oldest become their cut-off, so nothing revoked comes back. A hundredth
   * of the table goes at once, because finding the oldest entry of a Map takes longer with each one that was deleted.
   */
  #makeRoom(): void {
    const all = [...this.#byIssuer.values()]
    const level = levelToFree(
      all.map(droppable),
      this.#size - this.maxEntries + Math.floor(this.maxEntries / 100),
    )
    for (const times of all) {
      const [sessions, subjects] = [times.session.entries(), times.subject.entries()]
      while (droppable(times) > level) {
        const [map, byAge] =
          times.session.size >= times.subject.size
            ? [times.session, sessions]
            : [times.subject, subjects]
        const [id, before] = byAge.next().value as [string, number]
        map.delete(id)
        times.realm.set('', Math.max(times.realm.get('') ?? 0, before))
        this.#size--
      }
    }
  }

  #prune(): void {
    const nowSeconds = Date.now() / 1000
    if (Math.abs(nowSeconds - this.#prunedAtSeconds) < 10) return
    this.#prunedAtSeconds = nowSeconds
    for (const [issuer, times] of this.#byIssuer) {
      this.#size -= droppable(times)
      for (const kind of KINDS)
        for (const [id, before] of times[kind])
          if (before + this.keepSeconds <= nowSeconds) times[kind].delete(id)
      this.#size += droppable(times)
      if (KINDS.every((kind) => times[kind].size === 0)) this.#byIssuer.delete(issuer)
    }
  }
}
