// A model of Keycloak's events, introspection and permissions, behind the plugin's `fetch` option. test/keycloak/watch.test.ts holds it to the real one.
import { randomUUID, sign } from 'node:crypto'
import { encode, makeKey, roles } from './issuer.js'

const BASE_URL = 'http://keycloak.test'
const key = makeKey('EdDSA')

const wait = (ms) => ms > 0 && new Promise((resolve) => setTimeout(resolve, ms))

export function keycloakModel() {
  const realms = new Map()
  const server = {
    baseUrl: BASE_URL,
    /** How far its clock is ahead of ours. */
    aheadMs: 0,
    nowMs: () => Date.now() + server.aheadMs,
    /** 'refused', 'hung', or a status. */
    outage: undefined,
    /** Given the kind of call, it may hold the answer back, which has been made by then. */
    delay: () => 0,
    calls: [],
    count: (kind) => server.calls.filter((each) => each === kind).length,
    realm: (name = 'test') => realms.get(name) ?? realms.set(name, realmModel(server, name)).get(name),
    async fetch(url, init) {
      const { pathname, searchParams } = new URL(url)
      const kind = init.body?.includes('uma-ticket') ? 'permission' : pathname.split('/').at(-1)
      server.calls.push(kind)
      if (server.outage === 'refused') throw new Error('connection refused')
      if (server.outage === 'hung') await new Promise((_resolve, reject) => init.signal.addEventListener('abort', reject))
      if (server.outage) return new Response('<html>', { status: server.outage })
      const [body, status = 200] = realms.get(/realms\/([^/]+)/.exec(pathname)[1]).answer(kind, searchParams, init)
      const response = Response.json(body, { status })
      const delay = server.delay(kind)
      await (delay instanceof Promise ? delay : wait(delay))
      return response
    },
  }
  return server
}

function realmModel(server, name) {
  const issuer = `${BASE_URL}/realms/${name}`
  const feeds = { 'admin-events': [], events: [] }
  const issued = new Map()
  const jwt = (claims) => {
    const input = `${encode({ alg: key.alg, kid: key.kid })}.${encode(claims)}`
    return `${input}.${sign(null, Buffer.from(input), key.privateKey).toString('base64url')}`
  }
  const ofUser = (user) => ({ sub: user.sub ?? user.id, aud: 'api', ...(user.roles.length > 0 && roles(...user.roles)) })
  const realm = {
    issuer,
    server,
    options: { issuer, audience: 'api', introspection: { clientId: 'api', clientSecret: 'secret' }, fetch: server.fetch },
    config: { adminEventsEnabled: true, eventsEnabled: true, enabledEventTypes: [] },
    /** Our service account's tokens that still work. */
    serviceTokens: new Set(),
    mayViewEvents: true,
    /** By kind of call, answers in place of the usual ones. */
    overrides: {},
    user: (more) => ({ id: randomUUID(), enabled: true, roles: ['USER'], ...more }),
    /** `ageSeconds` back-dates it. */
    token(user, { lightweight, ageSeconds = 0, ...claims } = {}) {
      const iat = Math.floor(server.nowMs() / 1000) - ageSeconds
      const own = { iss: issuer, typ: 'Bearer', azp: 'web', iat, exp: iat + 36_000, sid: randomUUID(), jti: randomUUID(), ...claims }
      const token = jwt({ ...(!lightweight && ofUser(user)), ...own })
      issued.set(token, { user, own })
      return token
    },
    adminEvent(operationType, resourceType, resourcePath, more) {
      if (realm.config.adminEventsEnabled)
        feeds['admin-events'].push({ id: randomUUID(), time: server.nowMs(), operationType, resourceType, resourcePath, ...more })
    },
    userEvent: (type, more) =>
      void (realm.config.eventsEnabled && feeds.events.push({ id: randomUUID(), time: server.nowMs(), type, ...more })),
    /** As an admin would. */
    change(user, changes, more) {
      Object.assign(user, changes)
      realm.adminEvent('UPDATE', 'USER', `users/${user.id}`, more)
    },
    /** Switching on and switching off are both recorded. */
    configure(changes) {
      const time = server.nowMs()
      feeds['admin-events'].push({ id: randomUUID(), time, operationType: 'UPDATE', resourceType: 'REALM', resourcePath: 'events/config' })
      Object.assign(realm.config, changes)
    },
    answer(kind, query, { headers, body }) {
      if (realm.overrides[kind]) return realm.overrides[kind]
      const endpoints = `${issuer}/protocol/openid-connect`
      if (kind === 'openid-configuration')
        return [{ issuer, jwks_uri: `${endpoints}/certs`, introspection_endpoint: `${endpoints}/token/introspect` }]
      if (kind === 'certs') return [{ keys: [key.jwk] }]
      if (kind === 'introspect') {
        const { user, own } = issued.get(new URLSearchParams(body).get('token'))
        return [user.enabled ? { active: true, ...ofUser(user), ...own } : { active: false }]
      }
      if (kind === 'permission') {
        const { subject_token, permission } = Object.fromEntries(new URLSearchParams(body))
        const [rsname, scope] = permission.split('#')
        return issued.get(subject_token).user.permissions?.includes(permission)
          ? [[{ rsname, scopes: [scope] }]]
          : [{ error: 'access_denied' }, 403]
      }
      if (kind === 'token') {
        const token = `e30.${encode({ iat: Math.floor(server.nowMs() / 1000), jti: randomUUID() })}.`
        realm.serviceTokens.add(token)
        return [{ access_token: token, expires_in: 300 }]
      }
      if (!realm.serviceTokens.has(headers.authorization.slice('Bearer '.length))) return [{ error: 'HTTP 401 Unauthorized' }, 401]
      if (!realm.mayViewEvents) return [{ error: 'HTTP 403 Forbidden' }, 403]
      if (kind === 'config') return [realm.config]
      const wanted = ({ time, type }) => time >= Number(query.get('dateFrom')) && (!type || query.getAll('type').includes(type))
      return [
        feeds[kind]
          .filter(wanted)
          .sort((one, other) => one.time - other.time)
          .slice(0, Number(query.get('max'))),
      ]
    },
  }
  return realm
}
