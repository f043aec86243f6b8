import type { FastifyReply, FastifyRequest } from 'fastify'

/** `prefix` comes from the settings and is URL-encoded, so it is safe in an attribute. */
const page = (prefix: string): string => `<!doctype html>
<html lang="en">
  <head>
    <meta charset="utf-8">
    <meta name="viewport" content="width=device-width, initial-scale=1">
    <title>Page not found · Greetings</title>
    <link rel="icon" href="${prefix}/icon.svg">
    <link rel="stylesheet" href="${prefix}/style.css">
  </head>
  <body>
    <main id="not-found" class="card">
      <h1>There is no such page</h1>
      <p class="muted">The address may be mistyped, or out of date.</p>
      <a class="button" href="${prefix}/">Go to the greetings</a>
    </main>
  </body>
</html>
`

/** A browser gets a page, and any other client gets JSON. */
export function sendNotFound(
  { headers }: FastifyRequest,
  reply: FastifyReply,
  prefix: string,
): FastifyReply {
  reply.code(404).header('vary', 'Accept')
  return headers.accept?.includes('text/html')
    ? reply.type('text/html; charset=utf-8').send(page(prefix))
    : reply.send({ statusCode: 404, error: 'Not Found', message: 'There is no such page' })
}
