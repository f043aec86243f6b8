import { cpSync, readdirSync } from 'node:fs'
import { basename, join } from 'node:path'
import { createTempFolder } from '../../scripts/servers/process.js'
import { shell } from './checkout.js'

/** Follows a Dockerfile's COPY and RUN lines without an engine: each stage is a folder. */
export async function followDockerfile(text, context) {
  const stages = []
  let command
  for (const [instruction, ...words] of text
    .trim()
    .split('\n')
    .map((line) => line.split(' '))) {
    if (instruction === 'FROM') stages.unshift(createTempFolder())
    if (instruction === 'RUN') await shell(words.join(' '), stages[0])
    if (instruction === 'CMD') command = JSON.parse(words.join(' '))
    if (instruction !== 'COPY') continue
    const from = words[0] === '--from=build' ? stages[1] : context
    const to = words.pop()
    for (const path of words
      .filter((word) => !word.startsWith('--'))
      .map((word) => word.replace('/app/', ''))
      .flatMap((word) =>
        word.startsWith('*')
          ? readdirSync(from).filter((name) => name.endsWith(word.slice(1)))
          : word,
      )) {
      cpSync(join(from, path), join(stages[0], to, to.endsWith('/') ? basename(path) : ''), {
        recursive: true,
        verbatimSymlinks: true,
      })
    }
  }

  return { command, cwd: stages[0] }
}
