import './steady-ticks.js'

export { realmgate as default } from './plugin.js'
export { requireAccess, requireRole } from './http/guards.js'
export { isRefusal } from './refusal.js'

export type { Access, Requirement } from './access/requirement.js'
export type { Rule } from './access/rules.js'
export type { RouteAccess } from './http/route-table.js'
export type { Decision, RealmgateOptions, RealmOptions } from './options.js'
export type { RefusalCode } from './refusal.js'
export type { RevocationStore } from './revocation/store.js'
export type { Claims, Principal, Role } from './token/principal.js'
