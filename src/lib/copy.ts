/** V8 keeps the whole of a string alive for any part that was cut from it. A cache must not do that to a URL or a header. */
export const copyString = (text: string): string => Buffer.from(text).toString()
