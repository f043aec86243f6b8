// A model of Keycloak's events, introspection and permissions, behind the plugin's `fetch` option. test/integration/freshness/watch/watch.test.ts holds it to the real one.
import { hash, randomUUID, sign } from 'node:crypto'
import { encode, makeKey, roles } from './issuer.js'

const BASE_URL = 'http://keycloak.test'
const key = makeKey('EdDSA')

const GRANTS = {
  'uma-ticket': 'permission',
  'token-exchange': 'exchange',
  'grant_type=refresh_token': 'refresh',
  'grant_type=authorization_code': 'code',
}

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
    /** The headers of an outage's answer. */
    outageHeaders: {},
    /** As `outage`, for one of three nodes behind a load balancer that picks one at random. */
    deadNode: undefined,
    /** This many of the next calls meet a dead connection, which 'hangs' or 'resets'. */
    deadSockets: { count: 0, how: 'hangs' },
    /** Given the kind of call and its path, it may hold the answer back, which has been made by then. */
    delay: () => 0,
    calls: [],
    count: (kind) => server.calls.filter((each) => each === kind).length,
    /** By kind of call: the most that were in flight at once, and how many we aborted. */
    mostInFlight: {},
    aborted: {},
    realm: (name = 'test') =>
      realms.get(name) ?? realms.set(name, realmModel(server, name)).get(name),
    async fetch(url, init) {
      const grant = Object.keys(GRANTS).find((name) => init.body?.includes(name))
      const kind = GRANTS[grant] ?? new URL(url).pathname.split('/').at(-1)
      server.calls.push(kind)
      inFlight[kind] = (inFlight[kind] ?? 0) + 1
      server.mostInFlight[kind] = Math.max(server.mostInFlight[kind] ?? 0, inFlight[kind])
      try {
        return await respond(kind, new URL(url), init)
      } finally {
        inFlight[kind]--
        if (init.signal.aborted) server.aborted[kind] = (server.aborted[kind] ?? 0) + 1
      }
    },
  }
  const inFlight = {}
  let picks = 0
  const nextNode = () => hash('sha256', String(picks++), 'buffer').readUInt32BE() % 3
  async function respond(kind, { pathname, searchParams }, init) {
    const realm = realms.get(/realms\/([^/]+)/.exec(pathname)[1])
    const dead =
      server.deadSockets.count > 0 && (server.deadSockets.count--, server.deadSockets.how)
    const deadNode = server.deadNode ?? realm.deadNode
    const outage = server.outage ?? realm.outage ?? (deadNode && nextNode() === 0 && deadNode)
    if (dead === 'resets') throw new Error('read ECONNRESET')
    if (dead || outage === 'hung') {
      await new Promise((_resolve, reject) =>
        init.signal.addEventListener('abort', () => reject(init.signal.reason)),
      )
    }
    if (outage === 'refused') throw new Error('connection refused')
    if (outage) return new Response('<html>', { status: outage, headers: server.outageHeaders })
    const [body, status = 200] = realm.answer(kind, searchParams, init)
    const response = Response.json(body, { status })
    const delay = server.delay(kind, pathname)
    await (delay instanceof Promise ? delay : wait(delay))
    return response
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
  const ofUser = (user) => ({
    sub: user.sub ?? user.id,
    aud: 'api',
    ...(user.roles.length > 0 && roles(...user.roles)),
    ...user.claims,
  })
  const realm = {
    issuer,
    server,
    options: {
      issuer,
      audience: 'api',
      authorizedParties: ['web'],
      introspection: { clientId: 'api', clientSecret: 'secret' },
      fetch: server.fetch,
    },
    config: { adminEventsEnabled: true, eventsEnabled: true, enabledEventTypes: [] },
    /** Our service account's tokens that still work. */
    serviceTokens: new Set(),
    mayViewEvents: true,
    /** The rule of Keycloak 26.8.2, and whether our client has that scope: as a 'default' or an 'optional' one. */
    needsAdminScope: false,
    adminScope: undefined,
    clientSecret: 'secret',
    /** As the server's, for this realm alone. */
    outage: undefined,
    /** The refresh tokens whose sessions have been ended. */
    signedOut: new Set(),
    idTokenClaims: {},
    /** By kind of call, answers in place of the usual ones. */
    overrides: {},
    user: (more) => ({ id: randomUUID(), enabled: true, roles: ['USER'], ...more }),
    /** `ageSeconds` back-dates it. */
    token(user, { lightweight, ageSeconds = 0, ...claims } = {}) {
      const iat = Math.floor(server.nowMs() / 1000) - ageSeconds
      const own = {
        iss: issuer,
        typ: 'Bearer',
        azp: 'web',
        iat,
        exp: iat + 36_000,
        sid: randomUUID(),
        jti: randomUUID(),
        ...claims,
      }
      const token = jwt({ ...(!lightweight && ofUser(user)), ...own })
      issued.set(token, { user, own })
      return token
    },
    adminEvent(operationType, resourceType, resourcePath, more) {
      if (realm.config.adminEventsEnabled) {
        feeds['admin-events'].push({
          id: randomUUID(),
          time: server.nowMs(),
          operationType,
          resourceType,
          resourcePath,
          ...more,
        })
      }
    },
    userEvent: (type, more) =>
      void (
        realm.config.eventsEnabled &&
        feeds.events.push({ id: randomUUID(), time: server.nowMs(), type, ...more })
      ),
    /** As an admin would. */
    change(user, changes, more) {
      Object.assign(user, changes)
      realm.adminEvent('UPDATE', 'USER', `users/${user.id}`, more)
    },
    /** Switching on and switching off are both recorded. */
    configure(changes) {
      const time = server.nowMs()
      feeds['admin-events'].push({
        id: randomUUID(),
        time,
        operationType: 'UPDATE',
        resourceType: 'REALM',
        resourcePath: 'events/config',
      })
      Object.assign(realm.config, changes)
    },
    /** Through the realm itself, switching on is not recorded. */
    update(changes) {
      realm.adminEvent('UPDATE', 'REALM')
      Object.assign(realm.config, changes)
    },
    /** Saves a harmless event of each kind, as a realm in use has. */
    saveOldEvents(ageSeconds = 3000) {
      const time = server.nowMs() - ageSeconds * 1000
      realm.adminEvent('CREATE', 'USER', 'users/old', { time })
      realm.userEvent('LOGIN', { time })
    },
    /** `kind` is 'events' or 'admin-events'. It is not recorded. */
    clear: (kind) => void (feeds[kind] = []),
    answer(kind, query, { headers, body }) {
      const form = new URLSearchParams(body)
      const override =
        typeof realm.overrides[kind] === 'function'
          ? realm.overrides[kind](form)
          : realm.overrides[kind]
      if (override) return override
      const endpoints = `${issuer}/protocol/openid-connect`
      if (kind === 'openid-configuration') {
        return [
          {
            issuer,
            jwks_uri: `${endpoints}/certs`,
            introspection_endpoint: `${endpoints}/token/introspect`,
            authorization_endpoint: `${endpoints}/auth`,
            token_endpoint: `${endpoints}/token`,
            pushed_authorization_request_endpoint: `${endpoints}/ext/par/request`,
            end_session_endpoint: `${endpoints}/logout`,
            id_token_signing_alg_values_supported: [key.alg],
          },
        ]
      }
      if (kind === 'certs') return [{ keys: [key.jwk] }]
      // A refresh token is any access token of the user, and a code is the login's nonce.
      if (kind === 'refresh' || kind === 'code') {
        const user = kind === 'code' ? realm.user() : issued.get(form.get('refresh_token')).user
        const token = realm.token(user)
        const nonce = form.get('code') ?? undefined
        const idToken = {
          id_token: realm.token(user, { aud: 'web', nonce, ...realm.idTokenClaims }),
        }
        return [
          {
            access_token: token,
            refresh_token: token,
            token_type: 'Bearer',
            expires_in: 300,
            ...idToken,
          },
        ]
      }
      if (kind === 'request') return [{ request_uri: `urn:${randomUUID()}`, expires_in: 60 }, 201]
      if (kind === 'logout') return (realm.signedOut.add(form.get('refresh_token')), [{}])
      const isBasic = headers.authorization?.startsWith('Basic ')
      const sent = isBasic
        ? atob(headers.authorization.slice(6))
        : `${form.get('client_id')}:${form.get('client_secret')}`
      const isBrowserClient = form.get('client_id') === 'web'
      if (
        (isBasic || form.has('client_id')) &&
        !isBrowserClient &&
        sent !== `api:${realm.clientSecret}`
      ) {
        return [
          {
            error: 'unauthorized_client',
            error_description: 'Invalid client or Invalid client credentials',
          },
          401,
        ]
      }
      if (kind === 'introspect') {
        const { user, own } = issued.get(form.get('token'))
        return [user.enabled ? { active: true, ...ofUser(user), ...own } : { active: false }]
      }
      if (kind === 'permission') {
        const { subject_token, permission } = Object.fromEntries(form)
        const [rsname, scope] = permission.split('#')
        return issued.get(subject_token).user.permissions?.includes(permission)
          ? [[{ rsid: rsname, rsname, scopes: [scope] }]]
          : [{ error: 'access_denied' }, 403]
      }
      if (kind === 'exchange') {
        const { user } = issued.get(form.get('subject_token'))
        const token = realm.token(user, {
          aud: form.get('audience'),
          azp: 'api',
          scope: form.get('scope'),
        })
        return [{ access_token: token, expires_in: 300 }]
      }
      if (kind === 'token') {
        const lacksScope = !realm.adminScope || form.get('scope')?.includes('realmgate-watch')
        if (form.has('scope') && lacksScope) return [{ error: 'invalid_scope' }, 400]
        const hasScope = form.get('scope') === 'kc-admin-api' || realm.adminScope === 'default'
        const token = `e30.${encode({ iat: Math.floor(server.nowMs() / 1000), jti: randomUUID() })}.${hasScope ? 'admin' : ''}`
        realm.serviceTokens.add(token)
        return [{ access_token: token, expires_in: 300 }]
      }
      const bearer = headers.authorization.slice('Bearer '.length)
      if (
        !realm.serviceTokens.has(bearer) ||
        (realm.needsAdminScope && !bearer.endsWith('.admin'))
      ) {
        return [{ error: 'HTTP 401 Unauthorized' }, 401]
      }
      if (!realm.mayViewEvents) return [{ error: 'HTTP 403 Forbidden' }, 403]
      if (kind === 'config') return [realm.config]
      const wanted = ({ time, type }) =>
        time >= Number(query.get('dateFrom')) &&
        time <= Number(query.get('dateTo') ?? Infinity) &&
        (!query.has('type') || query.getAll('type').includes(type))
      const events = feeds[kind].filter(wanted).sort((one, other) => one.time - other.time)
      if (query.get('direction') !== 'asc') events.reverse()
      return [events.slice(0, Number(query.get('max')))]
    },
  }
  return realm
}
