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

/** What is revoked, in memory and bounded. A time only ever moves forward, so entries can arrive in any order, and twice. */
export class RevocationTable {
  readonly #byIssuer = new Map<string, Times>()
  readonly keepSeconds: number
  readonly maxEntries: number
  #size = 0
  #prunedAtSeconds = 0
  /** Changes with every new entry, so that a token found clear needs no look-up until then. */
  version = 0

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
    const times: Times = this.#byIssuer.get(issuer) ?? { realm: new Map(), client: new Map(), subject: new Map(), session: new Map() }
    this.#byIssuer.set(issuer, times)
    if (before <= Math.max(times.realm.get('') ?? 0, times[kind].get(id) ?? 0)) return false
    this.#size -= droppable(times)
    // Deleted first, so that each map stays in order of age.
    times[kind].delete(id)
    times[kind].set(id, before)
    this.#size += droppable(times)
    this.version++
    if (this.#size > this.maxEntries) this.#dropOne()
    return true
  }

  /** The kind of entry that covers such a token, if any does. */
  covering(issuer: string, issuedAt: number, ids: Record<Kind, unknown>): Kind | undefined {
    const times = this.#byIssuer.get(issuer)
    return times && KINDS.find((kind) => issuedAt < (times[kind].get(ids[kind] as string) ?? -Infinity))
  }

  *entries(): Generator<Revocation> {
    for (const [issuer, times] of this.#byIssuer) {
      for (const kind of KINDS) for (const [id, before] of times[kind]) if (this.isLive({ before })) yield { issuer, kind, id, before }
    }
  }

  /** The realm with the most entries pays: its oldest entry becomes its cut-off, so nothing revoked comes back. */
  #dropOne(): void {
    const times = [...this.#byIssuer.values()].reduce((one, other) => (droppable(other) > droppable(one) ? other : one))
    const map = times.session.size >= times.subject.size ? times.session : times.subject
    for (const [id, before] of map) {
      map.delete(id)
      times.realm.set('', Math.max(times.realm.get('') ?? 0, before))
      this.#size--
      return
    }
  }

  #prune(): void {
    const nowSeconds = Date.now() / 1000
    if (Math.abs(nowSeconds - this.#prunedAtSeconds) < 10) return
    this.#prunedAtSeconds = nowSeconds
    for (const [issuer, times] of this.#byIssuer) {
      this.#size -= droppable(times)
      for (const kind of KINDS) for (const [id, before] of times[kind]) if (before + this.keepSeconds <= nowSeconds) times[kind].delete(id)
      this.#size += droppable(times)
      if (KINDS.every((kind) => times[kind].size === 0)) this.#byIssuer.delete(issuer)
    }
  }
}
