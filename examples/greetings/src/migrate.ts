import { readdirSync, readFileSync } from 'node:fs'
import type { Database } from './database.js'

const FOLDER = new URL('../migrations/', import.meta.url)
/** Any number that all instances agree on. */
const LOCK = 7_465_001

/** Applies the numbered files of `migrations/` that the database has not had, all or none, one instance at a time. */
export function migrate(database: Database): Promise<void> {
  const files = readdirSync(FOLDER)
    .filter((name) => /^\d+-.*\.sql$/.test(name))
    .sort()
  const known = Number.parseInt(files.at(-1) ?? '0')
  return database.transaction(async ({ query }, run) => {
    await query('SELECT pg_advisory_xact_lock($1)', [LOCK])
    await run(
      'CREATE TABLE IF NOT EXISTS schema_versions (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now())',
    )
    const [{ version } = { version: 0 }] = await query<{ version: number }>(
      'SELECT version FROM schema_versions ORDER BY version DESC LIMIT 1',
    )
    if (version > known) {
      throw new Error(
        `The database has schema version ${version}, and this program knows only up to ${known}. Run a newer one.`,
      )
    }
    for (const file of files.filter((name) => Number.parseInt(name) > version)) {
      await run(readFileSync(new URL(file, FOLDER), 'utf8'))
      await query('INSERT INTO schema_versions (version) VALUES ($1)', [Number.parseInt(file)])
    }
  })
}
