// `npx tap` runs this first. Many tests use the built package, and some use the example.
import { execFileSync } from 'node:child_process'
import { tsImport } from 'tsx/esm/api'

execFileSync(process.execPath, ['scripts/build.js', '--if-changed'], { stdio: 'inherit' })
const { installExample } = await tsImport('../../scripts/install-example.ts', import.meta.url)
installExample()
