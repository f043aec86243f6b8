import Fastify, { type FastifyInstance } from 'fastify'
import { Counter, Gauge, Registry } from 'prom-client'
import type { RealmgateOptions } from '../index.js'
import type { LogOutput } from './log-output.js'
import type { Fetch } from './proxy.js'

export interface Metrics {
  /** The plugin's options that feed the metrics. */
  options: Pick<RealmgateOptions, 'onDecision' | 'fetch'>
  /** Serves `/metrics`. It is for a port of its own, since it asks for no token. */
  app: FastifyInstance
}

const ENDPOINTS = {
  '/openid-configuration': 'discovery',
  '/openid-connect/token': 'token',
  '/events/config': 'events_config',
  '/admin-events': 'admin_events',
  '/events': 'user_events',
} as const

type Endpoint = (typeof ENDPOINTS)[keyof typeof ENDPOINTS] | 'introspection' | 'keys'

function endpointOf(url: string, { method }: RequestInit): Endpoint {
  const { pathname } = new URL(url)
  return (
    Object.entries(ENDPOINTS).find(([ending]) => pathname.endsWith(ending))?.[1] ??
    (method === 'POST' ? 'introspection' : 'keys')
  )
}

/** Every label comes from a fixed set: route patterns, refusal codes and kinds of call. Nothing that a client sends is one. */
export function createMetrics(watches: boolean, callKeycloak: Fetch, output: LogOutput): Metrics {
  const registry = new Registry()
  const registers = [registry]
  const decisions = new Counter({
    name: 'realmgate_decisions_total',
    help: 'Access decisions.',
    labelNames: ['route', 'code'],
    registers,
  })
  const calls = new Counter({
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
      this.reset()
      this.inc(output.droppedLines)
    },
  })
  const answeredAtMs = new Map<Endpoint, number>()
  const ageGauge = (name: string, help: string, endpoints: Endpoint[]): Gauge =>
    new Gauge({
      name,
      help: `${help}; +Inf before the first time.`,
      registers,
      collect(): void {
        this.set(
          (Date.now() - Math.min(...endpoints.map((each) => answeredAtMs.get(each) ?? -Infinity))) /
            1000,
        )
      },
    })
  ageGauge('realmgate_key_age_seconds', 'Time since the keys were last fetched', ['keys'])
  // Events that are switched off are not read, so this grows then too.
  if (watches)
    ageGauge('realmgate_watch_age_seconds', "Time since the realm's events were last read", [
      'admin_events',
      'user_events',
    ])

  const app = Fastify()
  app.get('/metrics', async (_request, reply) =>
    reply.type(registry.contentType).send(await registry.metrics()),
  )
  return {
    app,
    options: {
      onDecision: ({ route, code }) =>
        decisions.inc({ route: route ?? 'unmatched', code: code ?? 'allowed' }),
      async fetch(url, init) {
        const endpoint = endpointOf(url, init)
        let ok = false
        try {
          const response = await callKeycloak(url, init)
          ok = response.status === 200 && /json/.test(response.headers.get('content-type') ?? '')
          if (ok) answeredAtMs.set(endpoint, Date.now())
          return response
        } finally {
          calls.inc({ endpoint, outcome: ok ? 'ok' : 'failed' })
        }
      },
    },
  }
}
