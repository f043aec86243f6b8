/** The build keeps this module two folders below the root, as its source is. */
export const PACKAGE_ROOT = new URL('../../', import.meta.url)
