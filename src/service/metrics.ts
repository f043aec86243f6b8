import Fastify, { type FastifyInstance } from 'fastify'
import { Counter, Gauge, Registry } from 'prom-client'
import type { RealmgateOptions } from '../index.js'

export interface Metrics {
  /** The plugin's options that feed the metrics. */
  options: Pick<RealmgateOptions, 'onDecision' | 'fetch'>
  /** Serves `/metrics`. It is for a port of its own, since it asks for no token. */
  app: FastifyInstance
}

/** Every label comes from a fixed set: route patterns, refusal codes and kinds of call. Nothing that a client sends is one. */
export function createMetrics(): Metrics {
  const registry = new Registry()
  const registers = [registry]
  const decisions = new Counter({ name: 'realmgate_decisions_total', help: 'Access decisions.', labelNames: ['route', 'code'], registers })
  const calls = new Counter({
    name: 'realmgate_keycloak_calls_total',
    help: 'Calls to Keycloak.',
    labelNames: ['endpoint', 'outcome'],
    registers,
  })
  let keysFetchedAtMs = -Infinity
  new Gauge({
    name: 'realmgate_key_age_seconds',
    help: 'Time since the keys were last fetched; +Inf before the first time.',
    registers,
    collect(): void {
      this.set((Date.now() - keysFetchedAtMs) / 1000)
    },
  })

  const app = Fastify()
  app.get('/metrics', async (_request, reply) => reply.type(registry.contentType).send(await registry.metrics()))
  return {
    app,
    options: {
      onDecision: ({ route, code }) => decisions.inc({ route: route ?? 'unmatched', code: code ?? 'allowed' }),
      async fetch(url, init) {
        const endpoint = init.method === 'POST' ? 'introspection' : url.endsWith('/openid-configuration') ? 'discovery' : 'keys'
        let ok = false
        try {
          const response = await fetch(url, init)
          ok = response.status === 200 && /json/.test(response.headers.get('content-type') ?? '')
          if (ok && endpoint === 'keys') keysFetchedAtMs = Date.now()
          return response
        } finally {
          calls.inc({ endpoint, outcome: ok ? 'ok' : 'failed' })
        }
      },
    },
  }
}
