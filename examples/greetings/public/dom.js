export const byId = (id) => document.getElementById(id)

const segmenter = new Intl.Segmenter()

/** Splits a text into characters as people see them, so that an emoji counts once. */
export const charactersOf = (text) => Array.from(segmenter.segment(text), ({ segment }) => segment)
