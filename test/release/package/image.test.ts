// The Dockerfile's COPY and RUN lines, followed without an engine: each stage is a folder.
import { cpSync, readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import t from 'tap'
import { createTempFolder } from '../../../scripts/servers/process.js'
import { shell } from '../../support/checkout.js'
import { startServer } from '../../support/cli.js'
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

    const stages = []
    let command
    for (const [instruction, ...words] of linesOf('Dockerfile').map((line) => line.split(' '))) {
      if (instruction === 'FROM') stages.unshift(createTempFolder())
      if (instruction === 'RUN') await shell(words.join(' '), stages[0])
      if (instruction === 'CMD') command = JSON.parse(words.join(' '))
      if (instruction !== 'COPY') continue
      const from = words[0] === '--from=build' ? stages[1] : context
      const to = words.pop()
      for (const path of words
        .filter((word) => !word.startsWith('--'))
        .map((word) => word.replace('/app/', ''))) {
        cpSync(join(from, path), join(stages[0], to, to.endsWith('/') ? basename(path) : ''), {
          recursive: true,
          verbatimSymlinks: true,
        })
      }
    }

    const realm = await startRealm(t)
    const server = await startServer(t, command, {
      cwd: stages[0],
      env: { KEYCLOAK_ISSUER: realm.url, KEYCLOAK_AUDIENCE: 'api', PORT: '0' },
    })
    t.equal(await server.outcome('/admin/something', await realm.token(roles('ADMIN'))), 'ok')
  },
)
