/**
 * Every realm has these clients. Their tokens can get an API's audience although nobody set them
 * up to call it: `admin-cli` allows the password grant, and adds each client whose role the user has.
 */
export const BUILT_IN_LOGIN_CLIENTS: readonly string[] = [
  'account',
  'account-console',
  'admin-cli',
  'broker',
  'security-admin-console',
]
