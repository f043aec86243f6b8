export { ServiceTokens } from './service-tokens.js'
export { TokenExchange } from './token-exchange.js'
