export const generate = <T>(count: number, create: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => create(index))

/** `fraction` is between 0 and 1: 0.5 returns the median, and 1 the maximum. */
export const quantile = (values: number[], fraction: number): number =>
  values.toSorted((a, b) => a - b)[Math.round((values.length - 1) * fraction)] ?? NaN

export const median = (values: number[]): number => quantile(values, 0.5)

/** Formats values as `median (lower quartile–upper quartile)`. */
export function formatMedianWithQuartiles(values: number[]): string {
  const format = (fraction: number): string => quantile(values, fraction).toFixed(2)
  return `${format(0.5)} (${format(0.25)}–${format(0.75)})`
}

export const formatCount = (count: number): string => count.toLocaleString('en')
