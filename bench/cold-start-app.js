// One cold-start sample: builds an app, serves one authenticated request, and prints the CPU time
// that the process has used, in milliseconds.
//
// Usage: node cold-start-app.js <contender> <issuer> <token>
// A contender is one of the set-ups that the benchmark compares, and is a key of CONTENDERS.
import Fastify from 'fastify'

const [contenderName, issuer, token] = process.argv.slice(2)
const audience = 'demo-api'
const app = Fastify()

async function registerRealmgate(packageFolder) {
  const { default: plugin, requireRole } = await import(`${packageFolder}/dist/index.js`)
  await app.register(plugin, { issuer, audience })
  return requireRole('ADMIN')
}

/** Each function sets up a contender and returns the route's preHandler. */
const CONTENDERS = {
  'no auth': () => [],
  // '..' is this checkout. cold-start.ts builds the last release in BENCH_BUNDLED_RELEASE_FOLDER.
  Realmgate: () => registerRealmgate('..'),
  'the released Realmgate': () => registerRealmgate(process.env.BENCH_BUNDLED_RELEASE_FOLDER),
  async '@fastify/jwt with get-jwks'() {
    const getJwks = (await import('get-jwks')).default({ providerDiscovery: true })
    await app.register(import('@fastify/jwt'), {
      decode: { complete: true },
      secret: (_request, { header: { kid, alg } }) =>
        getJwks.getPublicKey({ kid, alg, domain: issuer }),
      verify: { allowedIss: issuer, allowedAud: audience },
    })
    return async (request) => {
      await request.jwtVerify()
    }
  },
}

app.get('/', { preHandler: await CONTENDERS[contenderName]() }, async () => 'Something!')
const { statusCode } = await app.inject({ url: '/', headers: { authorization: `Bearer ${token}` } })
if (statusCode !== 200) throw new Error(`${contenderName} responded with status ${statusCode}`)
const { user, system } = process.cpuUsage()
console.log((user + system) / 1000)
process.exit()
