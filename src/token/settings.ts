import type { KeycloakSettings } from '../keycloak/options.js'

/** The plugin's options that token verification needs, validated and with defaults applied. */
export interface TokenSettings extends KeycloakSettings {
  readonly clockToleranceSeconds: number
  readonly revocation: { readonly maxTokenSeconds: number }
}
