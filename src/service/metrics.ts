import Fastify, { type FastifyInstance } from 'fastify'
import { Counter, Gauge, Registry } from 'prom-client'
import type { RealmgateOptions } from '../index.js'
import type { LogOutput } from './log-output.js'
import type { Fetch } from './proxy.js'

export interface Metrics {
  /** The plugin options that record the metrics. */
  pluginOptions: Pick<RealmgateOptions, 'onDecision' | 'fetch'>
  /** Serves `/metrics`. The route requires no token, so this app listens on a separate port. */
  app: FastifyInstance
}

const ENDPOINTS_BY_SUFFIX = {
  '/openid-configuration': 'discovery',
  '/openid-connect/token': 'token',
  '/events/config': 'events_config',
  '/admin-events': 'admin_events',
  '/events': 'user_events',
  '/authz/protection/resource_set': 'protection',
  '/authz/protection/permission': 'protection',
} as const

type Endpoint =
  (typeof ENDPOINTS_BY_SUFFIX)[keyof typeof ENDPOINTS_BY_SUFFIX] | 'introspection' | 'keys'

/**
 * Returns the label for a call to Keycloak. The URLs for introspection and for the signing keys
 * have no fixed suffix here, so the HTTP method tells them apart.
 */
function endpointOf(url: string, { method }: RequestInit): Endpoint {
  const { pathname } = new URL(url)
  return (
    Object.entries(ENDPOINTS_BY_SUFFIX).find(([suffix]) => pathname.endsWith(suffix))?.[1] ??
    (method === 'POST' ? 'introspection' : 'keys')
  )
}

/**
 * Creates the Prometheus metrics. Every label value comes from a fixed set: route patterns, refusal
 * codes and kinds of call. No value that a client sends becomes a label.
 */
export function createMetrics(
  isWatchEnabled: boolean,
  callKeycloak: Fetch,
  logOutput: LogOutput,
  readStatus: FastifyInstance['realmgate']['status'],
): Metrics {
  const registry = new Registry()
  const registers = [registry]
  const decisionCounter = new Counter({
    name: 'realmgate_decisions_total',
    help: 'Access decisions.',
    labelNames: ['route', 'code'],
    registers,
  })
  const callCounter = new Counter({
    name: 'realmgate_keycloak_calls_total',
    help: 'Calls to Keycloak.',
    labelNames: ['endpoint', 'outcome'],
    registers,
  })
  new Counter({
    name: 'realmgate_log_lines_dropped_total',
    help: 'Log lines that were dropped because standard output was not read.',
    registers,
    collect(): void {
      // A counter has no `set` method, so reset it and add the total.
      this.reset()
      this.inc(logOutput.droppedLines)
    },
  })
  // The service has one realm.
  const registerAgeGauge = (
    name: string,
    help: string,
    age: 'keyAgeSeconds' | 'watchAgeSeconds',
  ): Gauge =>
    new Gauge({
      name,
      help: `${help}; +Inf before the first time.`,
      registers,
      collect(): void {
        this.set(readStatus().realms[0]?.[age] ?? Infinity)
      },
    })
  registerAgeGauge(
    'realmgate_key_age_seconds',
    'Time since the keys were last fetched',
    'keyAgeSeconds',
  )
  // If the realm does not save events, the plugin reads none, so this age grows as it does in an
  // outage.
  if (isWatchEnabled) {
    registerAgeGauge(
      'realmgate_watch_age_seconds',
      "Time since the realm's events were last read",
      'watchAgeSeconds',
    )
  }

  const app = Fastify()
  app.get('/metrics', async (_request, reply) =>
    reply.type(registry.contentType).send(await registry.metrics()),
  )
  return {
    app,
    pluginOptions: {
      onDecision: ({ route, code }) =>
        decisionCounter.inc({ route: route ?? 'unmatched', code: code ?? 'allowed' }),
      async fetch(url, init) {
        const endpoint = endpointOf(url, init)
        let ok = false
        try {
          const response = await callKeycloak(url, init)
          ok = response.ok && /json/.test(response.headers.get('content-type') ?? '')
          return response
        } finally {
          callCounter.inc({ endpoint, outcome: ok ? 'ok' : 'failed' })
        }
      },
    },
  }
}
