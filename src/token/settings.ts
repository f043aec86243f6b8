import type { KeycloakSettings } from '../keycloak/options.js'

/** The part of the plugin's options that this folder reads, checked and with its defaults. */
export interface TokenSettings extends KeycloakSettings {
  readonly clockToleranceSeconds: number
  readonly revocation: { readonly maxTokenSeconds: number }
}
