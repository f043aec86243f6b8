import Redis from 'ioredis'

/** An ioredis client with the options that the stores ask for. */
export const ioRedis = (url, options = {}) =>
  new Redis(url, {
    socketTimeout: 10_000,
    reconnectOnError: ({ message }) => /^(READONLY|MASTERDOWN)/.test(message),
    ...options,
  })
