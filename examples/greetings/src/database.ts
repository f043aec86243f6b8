import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import pg from 'pg'

export interface Queries {
  query: <Row>(sql: string, values?: unknown[]) => Promise<Row[]>
}

export interface Database extends Queries {
  /** `run` takes several statements at once, and no values. */
  transaction: (
    work: (queries: Queries, run: (sql: string) => Promise<unknown>) => Promise<void>,
  ) => Promise<void>
  close: () => Promise<void>
}

interface Driver {
  query: (sql: string, values?: unknown[]) => Promise<{ rows: unknown[] }>
}

const queriesOf = (driver: Driver): Queries => ({
  query: async <Row>(sql: string, values?: unknown[]) =>
    (await driver.query(sql, values)).rows as Row[],
})

export function openPostgres(connectionString: string, onError: (error: Error) => void): Database {
  // Without a listener, a dropped idle connection would end the process.
  const pool = new pg.Pool({ connectionString, connectionTimeoutMillis: 5000 }).on('error', onError)
  return {
    ...queriesOf(pool),
    async transaction(work) {
      const client = await pool.connect()
      try {
        await client.query('BEGIN')
        await work(queriesOf(client), (sql) => client.query(sql))
        await client.query('COMMIT')
      } finally {
        // Closing the connection rolls back whatever was not committed.
        client.release(true)
      }
    },
    close: () => pool.end(),
  }
}

/** PostgreSQL inside this process, with its files in `folder`. */
export async function openEmbedded(folder: string): Promise<Database> {
  const { PGlite } = await import('@electric-sql/pglite')
  mkdirSync(folder, { recursive: true })
  const unlock = lock(join(folder, 'pid'))
  const embedded = await PGlite.create(join(folder, 'postgres'))
  return {
    ...queriesOf(embedded),
    transaction: (work) =>
      embedded.transaction((transaction) =>
        work(queriesOf(transaction), (sql) => transaction.exec(sql)),
      ),
    close: () => embedded.close().then(unlock),
  }
}

/** PGlite has no lock of its own, and two processes on one folder would corrupt it. */
function lock(file: string): () => void {
  try {
    writeFileSync(file, String(process.pid), { flag: 'wx' })
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error
    const owner = Number(readFileSync(file, 'utf8'))
    if (owner > 0 && owner !== process.pid && isRunning(owner)) {
      throw new Error(
        `Process ${owner} is using the data in this folder (see ${file}). Several instances need DATABASE_URL.`,
        {
          cause: error,
        },
      )
    }
    writeFileSync(file, String(process.pid))
  }
  return () => rmSync(file, { force: true })
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM'
  }
}
