/** Returns the map's value for `key`, and first stores the result of `create` if there is none. */
export function getOrCreate<K, V>(map: Map<K, V>, key: K, create: () => V): V {
  if (!map.has(key)) map.set(key, create())
  return map.get(key) as V
}

/** Caches every result, so use it only where the keys are bounded. */
export function memoize<K, V>(compute: (key: K) => V): (key: K) => V {
  const cache = new Map<K, V>()
  return (key) => getOrCreate(cache, key, () => compute(key))
}
