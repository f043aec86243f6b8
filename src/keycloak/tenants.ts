import { setImmediate as nextTurn } from 'node:timers/promises'
import { LRUCache } from 'lru-cache'
import { parseTenantOptions, type RealmOptions, type Settings, type TenantsOptions } from '../options.js'
import { Refusal } from '../refusal.js'
import { messageOf, withTimeout, type Eventually } from '../values.js'
import { KeySet, type Log } from './key-set.js'
import type { Realm } from './realm.js'

const MAX_KNOWN = 5000
const MAX_ON_TRIAL = 200
const MAX_MISSES = 10_000
const MAX_LOOK_UPS = 200
/** First fetches in each cooldown that no verified token follows. */
const MAX_FIRST_FETCHES = 20
const MIN_WINDOW_MS = 1000

/** The name goes into URLs, so it can hold nothing that a URL parser gives a meaning to. */
const TENANT_NAME = /^[A-Za-z0-9_][A-Za-z0-9_.~-]{0,254}$/

type Found = Realm | Refusal | undefined

/**
 * Realms that are met through tokens. Anyone can write an `iss`, so a realm is on trial until one of its signatures
 * verifies: it has no timer, counts against the cap on fetches, and can push out only other realms on trial.
 */
export class Tenants {
  readonly #options: TenantsOptions
  readonly #settings: Settings
  readonly #log: Log
  readonly #known = new LRUCache<string, Realm>({ max: MAX_KNOWN, dispose: (realm) => realm.keys.close() })
  readonly #onTrial = new LRUCache<string, { realm: Realm; atMs: number }>({
    max: MAX_ON_TRIAL,
    // Only `confirm` deletes. A realm that leaves in another way has no timer, so its keys must not live on in a remembered token.
    dispose: ({ realm }, _issuer, reason) => void (reason !== 'delete' && realm.keys.close()),
  })
  readonly #misses = new LRUCache<string, { answer: Refusal | undefined; atMs: number }>({ max: MAX_MISSES })
  readonly #lookUps = new Map<string, Promise<Found>>()
  readonly #firstFetches = new Set<Promise<void>>()
  readonly #charged = new Map<Realm, number>()
  #timer: NodeJS.Timeout | undefined
  #closed = false

  constructor(options: TenantsOptions, settings: Settings, log: Log) {
    this.#options = options
    this.#settings = settings
    this.#log = log
  }

  get known(): Realm[] {
    return [...this.#known.values()]
  }

  nameOf(issuer: string): string | undefined {
    const prefix = `${this.#options.baseUrl}/realms/`
    const name = issuer.slice(prefix.length)
    return issuer.startsWith(prefix) && TENANT_NAME.test(name) ? name : undefined
  }

  find(issuer: string): Eventually<Found> {
    // `peek`: an unverified token must not decide which known realm goes last.
    const known = this.#known.peek(issuer)
    if (known) return known
    const name = this.nameOf(issuer)
    if (name === undefined) return undefined
    const trial = this.#onTrial.get(issuer)
    // A realm that does exist is not charged again, or forged tokens for a few idle tenants could use up the cap.
    const isCurrent = (atMs: number, { keys }: Realm): boolean =>
      keys.isUsable(Date.now()) && Math.abs(Date.now() - atMs) < this.#settings.keys.refreshSeconds * 1000
    if (trial && (this.#isRecent(trial.atMs) || isCurrent(trial.atMs, trial.realm))) return trial.realm
    const miss = this.#misses.get(issuer)
    if (miss && this.#isRecent(miss.atMs)) return miss.answer

    let lookUp = this.#lookUps.get(issuer)
    if (!lookUp) {
      if (this.#lookUps.size >= MAX_LOOK_UPS) return tooManyStrangers()
      lookUp = this.#meet(issuer, name).finally(() => this.#lookUps.delete(issuer))
      this.#lookUps.set(issuer, lookUp)
    }
    return lookUp
  }

  confirm(realm: Realm): void {
    const { issuer } = realm.options
    if (this.#known.get(issuer) || this.#closed || this.#onTrial.peek(issuer)?.realm !== realm) return
    this.#onTrial.delete(issuer)
    this.#charged.delete(realm)
    this.#known.set(issuer, realm)
    realm.keys.keepFresh()
  }

  /** Asks `resolve` again about each known tenant on a timer, so that one who has left stops being trusted. */
  start(): void {
    if (this.#closed) return
    const review = async (): Promise<void> => {
      for (const realm of this.known) await this.#review(realm)
      this.start()
    }
    this.#timer = setTimeout(() => void review(), this.#settings.keys.refreshSeconds * 1000).unref()
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#timer)
    this.#known.clear()
  }

  #isRecent(atMs: number): boolean {
    return Math.abs(Date.now() - atMs) < Math.max(this.#settings.keys.cooldownSeconds * 1000, MIN_WINDOW_MS)
  }

  async #meet(issuer: string, name: string): Promise<Found> {
    const options = await this.#resolve(name)
    if (options === undefined || options instanceof Refusal) {
      this.#misses.set(issuer, { answer: options, atMs: Date.now() })
      return options
    }
    // Fetches under way may yet be followed by a verified token, which frees their place.
    while (this.#isAtCap() && this.#firstFetches.size > 0) await Promise.race(this.#firstFetches)
    if (this.#isAtCap()) return tooManyStrangers()

    const address = { issuers: [issuer], internalUrl: options.internalUrl ?? issuer }
    const realm = { options, keys: new KeySet(address, this.#settings, this.#log) }
    this.#charged.set(realm, Infinity)
    const fetched = realm.keys.refresh()
    const settled = fetched.then(() => nextTurn()).then(() => void this.#firstFetches.delete(settled))
    this.#firstFetches.add(settled)
    await fetched
    // An earlier trial of this realm may have been confirmed meanwhile, and only that one has a timer.
    const known = this.#known.peek(issuer)
    if (known) {
      this.#charged.delete(realm)
      realm.keys.close()
      return known
    }
    this.#charged.set(realm, Date.now())
    this.#onTrial.set(issuer, { realm, atMs: Date.now() })
    return realm
  }

  #isAtCap(): boolean {
    for (const [realm, atMs] of this.#charged) if (atMs !== Infinity && !this.#isRecent(atMs)) this.#charged.delete(realm)
    return this.#charged.size >= MAX_FIRST_FETCHES
  }

  async #resolve(name: string): Promise<RealmOptions | Refusal | undefined> {
    const { baseUrl, internalBaseUrl = baseUrl, resolve } = this.#options
    try {
      const given = await withTimeout(this.#settings.timeoutSeconds, () => resolve(name))
      if (given === undefined || given === null) return undefined
      const urls = { issuer: `${baseUrl}/realms/${name}`, internalUrl: `${internalBaseUrl}/realms/${name}` }
      return { ...parseTenantOptions(given, name), ...urls }
    } catch (error) {
      this.#log.error({ err: error, tenant: name }, 'realmgate: tenants.resolve failed')
      return new Refusal('issuer_unavailable', { expected: 'an answer from tenants.resolve', actual: messageOf(error) })
    }
  }

  async #review(realm: Realm): Promise<void> {
    const { issuer } = realm.options
    const options = await this.#resolve(this.nameOf(issuer) ?? '')
    // A tenant whose options changed is met anew with its next token. A failure of `resolve` changes nothing.
    if (!(options instanceof Refusal) && JSON.stringify(options) !== JSON.stringify(realm.options)) this.#known.delete(issuer)
  }
}

function tooManyStrangers(): Refusal {
  return new Refusal('issuer_unavailable', {
    actual: 'too many tokens that name realms we have not met',
    hint: 'Someone may be inventing issuers. Have tenants.resolve return undefined for names that are not tenants.',
  })
}
