// Measures how boot time grows with the number of routes, and how memory grows with the number of
// distinct tokens. Each server name is a key of CONTENDERS in server.js.
import { randomUUID } from 'node:crypto'
import { formatCount, generate, median } from './helpers.js'
import { startIssuer, type Issuer } from './issuer.js'
import { startServer } from './load-generator.js'
import { bearerRequest } from './requests.js'
import { printRow, printTableHeader } from './table.js'

const BOOT_COUNT = 7

export async function benchBoot(issuer: Issuer): Promise<void> {
  printTableHeader('Boot, with 100 rules', ['routes', 'ms', 'of 1,000 routes'])
  const rows = [
    { label: '1,000', server: 'Realmgate, 1,000 routes and 100 rules' },
    { label: '2,000', server: 'Realmgate, 2,000 routes and 100 rules' },
    { label: '4,000', server: 'Realmgate, 4,000 routes and 100 rules' },
    { label: '4,000, released', server: 'the released Realmgate, 4,000 routes and 100 rules' },
  ].map((row) => ({ ...row, samples: [] as number[] }))
  for (let round = 0; round < BOOT_COUNT; round++) {
    for (const row of rows) {
      const server = await startServer(row.server, issuer)
      row.samples.push(server.bootMs)
      await server.stop()
    }
  }
  const baselineMs = median(rows[0]?.samples ?? [])
  for (const { label, samples } of rows) {
    const bootMs = median(samples)
    printRow([label, Math.round(bootMs), (bootMs / baselineMs).toFixed(1)])
  }
}

const formatMegabytes = (bytes: number): string => `${Math.round(bytes / 1e6)} MB`

export async function benchMemory(): Promise<void> {
  printTableHeader('Memory above the start', [
    '',
    'distinct tokens',
    'live after collection',
    'resident',
  ])
  const issuer = await startIssuer('EdDSA')
  const issueTypicalToken = (): string => issuer.issueToken()
  // The 580 extra roles make a token of about 30 KiB.
  const issueLargeToken = (): string =>
    issuer.issueToken({ realm_access: { roles: ['ADMIN', ...generate(580, () => randomUUID())] } })

  for (const [name, initialCount, issueToken] of [
    ['Realmgate', 20_000, issueTypicalToken],
    ['Realmgate', 1000, issueLargeToken],
    ['the released Realmgate', 20_000, issueTypicalToken],
    ['the released Realmgate', 1000, issueLargeToken],
  ] as const) {
    const server = await startServer(name, issuer)
    // Take the baseline after a warm-up, when V8's young generation has grown to its working size.
    const warmUpRequest = bearerRequest(issuer.issueToken())
    let remainingWarmUps = 50_000
    await server.send(200, () => (remainingWarmUps-- > 0 ? warmUpRequest : undefined))
    const baseline = await server.readUsage('memory')

    let sentCount = 0
    let lastRequest: Buffer | undefined
    for (const totalCount of [initialCount, initialCount * 10]) {
      await server.send(200, () => {
        // Each token is sent twice, because only its second use puts it in the cache.
        const secondUse = lastRequest
        lastRequest = undefined
        if (secondUse) return secondUse
        // Returning undefined ends the sending.
        if (sentCount >= totalCount) return undefined
        sentCount++
        lastRequest = bearerRequest(issueToken())
        return lastRequest
      })
      const { liveBytes, rss } = await server.readUsage('memory')
      const tokenKib = (issueToken().length / 1024).toFixed(1)
      printRow([
        name,
        `${formatCount(totalCount)} of ${tokenKib} KiB`,
        formatMegabytes(liveBytes - baseline.liveBytes),
        formatMegabytes(rss - baseline.rss),
      ])
    }
    await server.stop()
  }
  issuer.close()
}
