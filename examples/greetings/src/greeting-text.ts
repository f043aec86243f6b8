import { problem } from './problem.js'

const MAX_CHARACTERS = 280
const MAX_LINES = 10
/** The longest emoji has 10 code points, and a syllable of an Indic script can have a few more. */
const MAX_CODE_POINTS_PER_CHARACTER = 16

const LINE_BREAK = /\r\n|[\n\r\u2028\u2029]/
/** No script stacks more than a few marks on one letter. A long run spills over other text. */
const STACKED_MARKS = /\p{Mark}{9}/u
/** U+2800 is the blank Braille pattern. */
const VISIBLE = /[^\p{White_Space}\p{Default_Ignorable_Code_Point}\p{Format}\p{Mark}\u2800]/u
/** PostgreSQL cannot store a NUL or half a surrogate pair. */
const CONTROL = /(?![\t\n\r])[\p{Control}\p{Surrogate}]/u

const segmenter = new Intl.Segmenter()

/** Returns the text to store, or throws a 400. Characters are counted as people see them. */
export function checkedText(input: string): string {
  const text = input.trim()
  if (CONTROL.test(text)) throw problem(400, 'A greeting cannot hold control characters')
  if (!VISIBLE.test(text)) throw problem(400, 'A greeting cannot be empty')
  if (text.split(LINE_BREAK).length > MAX_LINES) {
    throw problem(400, `A greeting can have up to ${MAX_LINES} lines`)
  }
  let count = 0
  for (const { segment } of segmenter.segment(text)) {
    if (++count > MAX_CHARACTERS) {
      throw problem(400, `A greeting can have up to ${MAX_CHARACTERS} characters`)
    }
    if (STACKED_MARKS.test(segment) || [...segment].length > MAX_CODE_POINTS_PER_CHARACTER) {
      throw problem(400, 'A greeting cannot pile that many accents or symbols on one character')
    }
  }
  return text
}
