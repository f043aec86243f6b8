import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { startServer } from '../../support/cli.js'
import { followDockerfile } from '../../support/dockerfile.js'
import { roles, startRealm } from '../../support/issuer.js'

const linesOf = (file) => readFileSync(file, 'utf8').trim().split('\n')

t.test(
  'the steps of the image find their files in the build context, and its command serves',
  async (t) => {
    const [everything, ...exceptions] = linesOf('.dockerignore')
    t.equal(everything, '*')
    const context = createTempFolder()
    for (const path of exceptions.map((line) => line.slice(1))) {
      cpSync(path, join(context, path), { recursive: true })
    }

    const { command, cwd } = await followDockerfile(readFileSync('Dockerfile', 'utf8'), context)
    const realm = await startRealm(t)
    const server = await startServer(t, command, {
      cwd,
      env: { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api', PORT: '0' },
    })
    t.equal(await server.outcome('/admin/something', await realm.token(roles('ADMIN'))), 'ok')
  },
)
