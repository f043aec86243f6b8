/**
 * Copies a string before it goes into a cache. In V8 a substring keeps its whole parent string in
 * memory, so a cached slice would otherwise retain the entire URL or header that it came from.
 */
export const copyString = (text: string): string => Buffer.from(text).toString()
