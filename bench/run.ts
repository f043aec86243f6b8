// The benchmark's entry point. docs/performance.md describes the method and has the results.
//
// `npm run bench` runs every scenario. `npm run bench -- known new` runs only the named scenarios,
// here `known` (cached tokens) and `new` (uncached tokens).
import { cpus } from 'node:os'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { buildRelease, LAST_RELEASE } from '../scripts/released.js'
import type * as currentBuild from '../src/index.js'
import { benchBusyRealm } from './busy-realm.js'
import { benchColdStart } from './cold-start.js'
import { benchConnections, benchConnectionsInTrouble } from './connections.js'
import {
  benchCookies,
  benchPermissions,
  benchRevocation,
  benchService,
  benchWatch,
} from './feature-scenarios.js'
import { startIssuer, type Issuer } from './issuer.js'
import { benchLargeRealm, benchLiveRealm } from './large-realm.js'
import { isPinned, withBothCores } from './load-generator.js'
import { benchRestart } from './restart.js'
import { benchRechecks } from './recheck.js'
import { benchBoot, benchMemory } from './resource-scenarios.js'
import {
  benchCachedTokens,
  benchDpop,
  benchNewTokens,
  benchRefusedTokens,
  benchWarmUp,
} from './token-scenarios.js'

const releaseFolder = await buildRelease(LAST_RELEASE)
// The measured servers (server.js) load the last release from this folder.
process.env.BENCH_RELEASE_FOLDER = releaseFolder
const releaseUrl = pathToFileURL(join(releaseFolder, 'dist/index.js')).href
const releasedBuild = (await import(releaseUrl)) as typeof currentBuild
const issuer = await startIssuer('RS256')

/** Keyed by the name to pass on the command line. */
const SCENARIOS: Record<string, (issuer: Issuer) => Promise<void>> = {
  known: benchCachedTokens,
  new: benchNewTokens,
  dpop: benchDpop,
  warming: benchWarmUp,
  service: benchService,
  start: benchColdStart,
  refused: benchRefusedTokens,
  revocation: benchRevocation,
  watch: benchWatch,
  recheck: () => withBothCores(() => benchRechecks(releasedBuild)),
  restart: () => withBothCores(() => benchRestart(releasedBuild.default)),
  busy: () => withBothCores(() => benchBusyRealm(releasedBuild.default)),
  connections: () => withBothCores(() => benchConnections(releaseFolder)),
  trouble: () => withBothCores(() => benchConnectionsInTrouble(releaseFolder)),
  permissions: benchPermissions,
  cookie: benchCookies,
  realm: benchLargeRealm,
  live: () => withBothCores(benchLiveRealm),
  boot: benchBoot,
  memory: benchMemory,
}

const selectedNames = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(SCENARIOS)
const unknownName = selectedNames.find((name) => !Object.hasOwn(SCENARIOS, name))
if (unknownName) {
  throw new Error(
    `Unknown scenario "${unknownName}". The scenarios are: ${Object.keys(SCENARIOS).join(', ')}`,
  )
}

const hardware = `${cpus().length} × ${cpus()[0]?.model}`
const pinning = isPinned ? 'server and load on a core each' : 'NOT pinned to cores (no taskset)'
const tokenBytes = issuer.issueToken().length
console.log(`Node ${process.version}, ${hardware}, ${pinning}, tokens of ${tokenBytes} bytes`)
for (const name of selectedNames) await SCENARIOS[name]?.(issuer)
issuer.close()
