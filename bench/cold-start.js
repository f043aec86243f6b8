// From the start of this process to its first guarded answer: node cold-start.js <name> <issuer> <token>
// It prints the CPU time that this took, in milliseconds.
import Fastify from 'fastify'

const [name, issuer, token] = process.argv.slice(2)
const audience = 'demo-api'
const app = Fastify()

async function realmgate(from) {
  const { default: plugin, requireRole } = await import(`${from}/dist/index.js`)
  await app.register(plugin, { issuer, audience })
  return requireRole('ADMIN')
}

/** Each gives the route's preHandler. */
const CONTENDERS = {
  'no auth': () => [],
  Realmgate: () => realmgate('..'),
  'the released Realmgate': () => realmgate(process.env.BENCH_RELEASED),
  async '@fastify/jwt with get-jwks'() {
    const getJwks = (await import('get-jwks')).default({ providerDiscovery: true })
    await app.register(import('@fastify/jwt'), {
      decode: { complete: true },
      secret: (_request, { header: { kid, alg } }) =>
        getJwks.getPublicKey({ kid, alg, domain: issuer }),
      verify: { allowedIss: issuer, allowedAud: audience },
    })
    return async (request) => void (await request.jwtVerify())
  },
}

app.get('/', { preHandler: await CONTENDERS[name]() }, async () => 'Something!')
const { statusCode } = await app.inject({ url: '/', headers: { authorization: `Bearer ${token}` } })
if (statusCode !== 200) throw new Error(`${name} answered ${statusCode}`)
const { user, system } = process.cpuUsage()
console.log((user + system) / 1000)
process.exit()
