import { execFileSync } from 'node:child_process'
import { hash } from 'node:crypto'
import { appendFileSync, existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'

export const PAGES = execFileSync(
  'git',
  ['ls-files', '--cached', '--others', '--exclude-standard', '*.md'],
  { encoding: 'utf8' },
)
  .trim()
  .split('\n')
  .filter((page) => existsSync(page))

/** A block that starts with a file's name is a whole file. */
const fileOf = (text) => /^(?:\/\/|<!--) ([\w./-]+\.\w+)(?: -->)?\n/.exec(text)?.[1]

export const BLOCKS = PAGES.flatMap((page) =>
  [...readFileSync(page, 'utf8').matchAll(/^ *```(\w*)\n(.*?)^ *```/gms)].map(
    ([, language, text]) => ({ page, language, text, id: hash('sha256', page + text) }),
  ),
)

/** Code that is not a whole file. It is type-checked instead of run. */
export const isFragment = ({ language, text }) => ['js', 'ts'].includes(language) && !fileOf(text)

export const mustBeRun = (block) => !isFragment(block) && block.language !== 'drawing'

/**
 * Returns the one block of the page that contains `part`, with each key of `changes` replaced, such
 * as a port. The block is recorded, and counts as run if the calling test file passes.
 */
export function block(page, part, changes = {}) {
  const found = BLOCKS.filter((each) => each.page === page && each.text.includes(part))
  if (found.length !== 1) throw new Error(`${found.length} blocks of ${page} hold ${part}`)
  const { TEST_DOC_BLOCKS_FILE } = process.env
  if (TEST_DOC_BLOCKS_FILE) appendFileSync(TEST_DOC_BLOCKS_FILE, `${found[0].id}\n`)
  const keys = Object.keys(changes).sort((one, other) => other.length - one.length)
  return keys.length === 0
    ? found[0].text
    : found[0].text.replace(new RegExp(`\\b(${keys.join('|')})\\b`, 'g'), (key) => changes[key])
}

/** Writes each block under the name that it gives. */
export function save(folder, ...texts) {
  for (const text of texts) {
    const file = join(folder, fileOf(text))
    mkdirSync(dirname(file), { recursive: true })
    writeFileSync(file, text)
  }
}

const anchorsOf = (file) =>
  [...readFileSync(file, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  )

export const brokenLinks = (pages) =>
  pages.flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/\]\((?!https:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(
      ([link, path, anchor]) => {
        const target = path ? join(dirname(page), path) : page
        return existsSync(target) && (!anchor || anchorsOf(target).includes(anchor))
          ? []
          : `${page}: ${link}`
      },
    ),
  )
