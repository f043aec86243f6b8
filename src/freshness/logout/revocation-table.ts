/**
 * Revokes the tokens of `issuer` that match `kind` and `id`. It covers only tokens that were issued
 * before the cut-off time `before`, in epoch seconds.
 */
export interface Revocation {
  readonly issuer: string
  readonly kind: Kind
  /** The client id, subject or session id. It is `REALM_WIDE_ID` when `kind` is `realm`. */
  readonly id: string
  readonly before: number
}

export const KINDS = ['realm', 'client', 'subject', 'session'] as const
export type Kind = (typeof KINDS)[number]

/** A realm has only one realm-wide cut-off, which is stored under this id. */
export const REALM_WIDE_ID = ''

export const MAX_ENTRIES = 200_000
const CLEANUP_INTERVAL_SECONDS = 10

/** One issuer's cut-off times, by kind and id. */
type CutOffs = Record<Kind, Map<string, number>>

/** Only session and subject entries count towards the size limit, and only they are evicted. */
const evictableCount = ({ session, subject }: CutOffs): number => session.size + subject.size

/**
 * Returns a cap on the number of entries per realm. Cutting each of `sizes` down to the cap frees
 * at least `excess` entries. The cap is as high as possible.
 */
function sizeCapToFree(sizes: number[], excess: number): number {
  let sum = 0
  for (const [index, size] of sizes.sort((a, b) => b - a).entries()) {
    sum += size
    const cap = Math.floor((sum - excess) / (index + 1))
    if (cap >= (sizes[index + 1] ?? 0)) return cap
  }
  return 0
}

/**
 * A bounded in-memory table of revocations. A cut-off time only ever moves forward, so entries can
 * arrive in any order and more than once.
 */
export class RevocationTable {
  readonly #byIssuer = new Map<string, CutOffs>()
  readonly retentionSeconds: number
  readonly maxEntries: number
  /** Increases with each entry that is added. */
  version = 0
  /** The number of evictable entries. */
  #size = 0
  #lastCleanupSeconds = 0

  /**
   * An entry expires `retentionSeconds` after its cut-off time. By then, every token that the entry
   * covers is refused as too old anyway.
   */
  constructor(retentionSeconds: number, maxEntries = MAX_ENTRIES) {
    this.retentionSeconds = retentionSeconds
    this.maxEntries = maxEntries
  }

  /** Whether the entry has not expired yet. */
  isLive({ before }: Pick<Revocation, 'before'>): boolean {
    return before + this.retentionSeconds > Date.now() / 1000
  }

  /** Returns whether the entry was added. An expired or redundant entry is ignored. */
  add(entry: Revocation): boolean {
    const { issuer, kind, id, before } = entry
    if (!this.isLive(entry)) return false
    this.#removeExpired()
    const cutOffs: CutOffs = this.#byIssuer.get(issuer) ?? {
      realm: new Map(),
      client: new Map(),
      subject: new Map(),
      session: new Map(),
    }
    this.#byIssuer.set(issuer, cutOffs)
    const currentCutOff = Math.max(
      cutOffs.realm.get(REALM_WIDE_ID) ?? 0,
      cutOffs[kind].get(id) ?? 0,
    )
    if (before <= currentCutOff) return false
    this.#size -= evictableCount(cutOffs)
    // Delete before setting, so that the map's insertion order stays oldest first.
    cutOffs[kind].delete(id)
    cutOffs[kind].set(id, before)
    this.#size += evictableCount(cutOffs)
    if (this.#size > this.maxEntries) this.#evictOverflow()
    this.version++
    return true
  }

  /** Returns the kind of the entry that revokes a token with these ids, if there is one. */
  findRevokingKind(issuer: string, issuedAt: number, ids: Record<Kind, unknown>): Kind | undefined {
    const cutOffs = this.#byIssuer.get(issuer)
    return (
      cutOffs &&
      KINDS.find((kind) => issuedAt < (cutOffs[kind].get(ids[kind] as string) ?? -Infinity))
    )
  }

  *entries(): Generator<Revocation> {
    for (const [issuer, cutOffs] of this.#byIssuer) {
      for (const kind of KINDS) {
        for (const [id, before] of cutOffs[kind]) {
          if (this.isLive({ before })) yield { issuer, kind, id, before }
        }
      }
    }
  }

  /**
   * Evicts the oldest entries of the largest realms. The realm-wide cut-off time is raised to the
   * cut-off time of each evicted entry, so a revoked token never becomes valid again.
   *
   * One percent of the table is evicted in a batch, because finding a Map's oldest entry gets
   * slower with each deleted entry.
   */
  #evictOverflow(): void {
    const cutOffsOfRealms = [...this.#byIssuer.values()]
    const cap = sizeCapToFree(
      cutOffsOfRealms.map(evictableCount),
      this.#size - this.maxEntries + Math.floor(this.maxEntries / 100),
    )
    for (const cutOffs of cutOffsOfRealms) {
      const sessions = cutOffs.session.entries()
      const subjects = cutOffs.subject.entries()
      while (evictableCount(cutOffs) > cap) {
        const [map, oldestFirst] =
          cutOffs.session.size >= cutOffs.subject.size
            ? [cutOffs.session, sessions]
            : [cutOffs.subject, subjects]
        const [id, before] = oldestFirst.next().value as [string, number]
        map.delete(id)
        cutOffs.realm.set(REALM_WIDE_ID, Math.max(cutOffs.realm.get(REALM_WIDE_ID) ?? 0, before))
        this.#size--
      }
    }
  }

  #removeExpired(): void {
    const nowSeconds = Date.now() / 1000
    if (Math.abs(nowSeconds - this.#lastCleanupSeconds) < CLEANUP_INTERVAL_SECONDS) return
    this.#lastCleanupSeconds = nowSeconds
    for (const [issuer, cutOffs] of this.#byIssuer) {
      this.#size -= evictableCount(cutOffs)
      for (const kind of KINDS) {
        for (const [id, before] of cutOffs[kind]) {
          if (before + this.retentionSeconds <= nowSeconds) cutOffs[kind].delete(id)
        }
      }
      this.#size += evictableCount(cutOffs)
      if (KINDS.every((kind) => cutOffs[kind].size === 0)) this.#byIssuer.delete(issuer)
    }
  }
}
