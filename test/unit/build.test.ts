import { spawnSync } from 'node:child_process'
import { existsSync, mkdirSync, utimesSync, writeFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../scripts/servers/process.js'

const BEFORE_SOURCES = 1000
const SOURCES = 2000
const AFTER_SOURCES = 3000

/** A build starts by deleting dist/. It then fails, because this project has no entry points. */
function startsBuild(outputTimes: Record<string, number>) {
  const cwd = createTempFolder()
  mkdirSync(join(cwd, 'src'))
  utimesSync(join(cwd, 'src'), SOURCES, SOURCES)
  mkdirSync(join(cwd, 'dist'))
  for (const [name, time] of Object.entries(outputTimes)) {
    writeFileSync(join(cwd, 'dist', name), '')
    utimesSync(join(cwd, 'dist', name), time, time)
  }
  spawnSync(process.execPath, [resolve('scripts/build.js'), '--if-changed'], { cwd })
  return !existsSync(join(cwd, 'dist/index.js'))
}

t.test('--if-changed skips the build only if all of dist/ is up to date', async (t) => {
  t.notOk(startsBuild({ 'index.js': AFTER_SOURCES, 'index.d.ts': AFTER_SOURCES }))
  t.ok(
    startsBuild({ 'index.js': BEFORE_SOURCES, 'index.d.ts': AFTER_SOURCES }),
    'the lint has rewritten only the declarations',
  )
  t.ok(startsBuild({ 'index.js': AFTER_SOURCES }), 'the last build was interrupted')
})
