// Usage: replaced-promise-app.js <zone.js|bluebird> <options as JSON> <token>…
// Replaces the global Promise, and prints what each token gets on each route.
const [library, options, ...tokens] = process.argv.slice(2)
if (library === 'zone.js') await import('zone.js/node')
else globalThis.Promise = (await import('bluebird')).default
if ((async () => {})() instanceof Promise) throw new Error(`${library} has not replaced Promise`)

const { default: Fastify } = await import('fastify')
const { default: realmgate, requireAccess } = await import('fastify-realmgate')
const app = Fastify()
await app.register(realmgate, JSON.parse(options))
const handler = async (request) => request.requirePrincipal().subject.length > 0
app.get('/config', { config: { access: { introspect: true } } }, handler)
app.get(
  '/guard',
  { preHandler: requireAccess({ introspect: true, check: async () => true }) },
  handler,
)

const statuses = []
for (const token of tokens) {
  for (const url of ['/config', '/guard', '/config']) {
    statuses.push(
      (await app.inject({ url, headers: { authorization: `Bearer ${token}` } })).statusCode,
    )
  }
}
await app.close()
console.log(statuses.join(' '))
