import type { FastifyInstance } from 'fastify'

export const PROBE_PATHS = ['/health/live', '/health/ready'] as const

const statusSchema = (description: string): object => ({
  description,
  type: 'object',
  required: ['status'],
  properties: { status: { type: 'string' } },
})

export async function probes(app: FastifyInstance): Promise<void> {
  const [livePath, readyPath] = PROBE_PATHS
  // Health probes arrive every few seconds and would flood the log.
  const options = { config: { access: 'public' }, logLevel: 'warn' } as const
  app.get(
    livePath,
    {
      ...options,
      schema: { summary: 'Whether the process runs', response: { 200: statusSchema('It runs.') } },
    },
    async () => ({ status: 'live' }),
  )
  app.get(
    readyPath,
    {
      ...options,
      schema: {
        summary: 'Whether tokens can be judged',
        response: { 200: statusSchema('They can.'), 503: statusSchema('They cannot.') },
      },
    },
    async (_request, reply) =>
      app.realmgate.status().ready
        ? { status: 'ready' }
        : reply.code(503).send({ status: 'not ready' }),
  )
}
