// The fields that Keycloak 26.7 accepts in each kind of object, and the three that 26.8 is known to
// add. Keycloak rejects a file with any other field. `name:Kind` is an object of that kind or a list of them, and `name:{Kind}` is a map
// of such values. A kind that lists `*` accepts any field.
export const KNOWN_FIELDS: Readonly<Record<string, string>> = {
  Realm: `accessCodeLifespan accessCodeLifespanLogin accessCodeLifespanUserAction accessTokenLifespan
    accessTokenLifespanForImplicitFlow accountTheme actionTokenGeneratedByAdminLifespan actionTokenGeneratedByUserLifespan
    adminEventsDetailsEnabled adminEventsEnabled adminPermissionsClient:Client adminPermissionsEnabled adminTheme
    applicationScopeMappings:{ScopeMapping} applications:Client attributes attributesOrEmpty authenticationFlows:AuthenticationFlow
    authenticatorConfig:AuthenticatorConfig browserFlow browserSecurityHeaders bruteForceProtected bruteForceStrategy certificate
    clientAuthenticationFlow clientOfflineSessionIdleTimeout clientOfflineSessionMaxLifespan clientPolicies clientProfiles
    clientScopeMappings:{ScopeMapping} clientScopes:ClientScope clientSessionIdleTimeout clientSessionMaxLifespan clientTemplates
    clients:Client codeSecret components:{ComponentExport} defaultDefaultClientScopes defaultGroups defaultLocale
    defaultOptionalClientScopes defaultRole:Role defaultRoles defaultSignatureAlgorithm directGrantFlow displayName displayNameHtml
    dockerAuthenticationFlow duplicateEmailsAllowed editUsernameAllowed emailTheme enabled enabledEventTypes eventsEnabled
    eventsExpiration eventsListeners failureFactor federatedUsers:User firstBrokerLoginFlow groups:Group id
    identityFederationEnabled identityProviderMappers:IdentityProviderMapper identityProviders:IdentityProvider
    internationalizationEnabled keycloakVersion localizationTexts loginTheme loginWithEmailAllowed maxDeltaTimeSeconds
    maxFailureWaitSeconds maxSecondaryAuthFailures maxTemporaryLockouts minimumQuickLoginWaitSeconds notBefore
    oauth2DeviceCodeLifespan oauth2DevicePollingInterval oauthClients:Client offlineSessionIdleTimeout offlineSessionMaxLifespan
    offlineSessionMaxLifespanEnabled organizations:Organization organizationsEnabled otpPolicyAlgorithm otpPolicyCodeReusable
    otpPolicyDigits otpPolicyInitialCounter otpPolicyLookAheadWindow otpPolicyPeriod otpPolicyType otpSupportedApplications
    parsedClientPolicies parsedClientProfiles passwordCredentialGrantAllowed passwordPolicy permanentLockout privateKey
    protocolMappers:ProtocolMapper publicKey quickLoginCheckMilliSeconds realm refreshTokenMaxReuse registrationAllowed
    registrationEmailAsUsername registrationFlow rememberMe requiredActions:RequiredActionProvider requiredCredentials
    resetCredentialsFlow resetPasswordAllowed revokeRefreshToken roles:Roles scimApiEnabled scopeMappings:ScopeMapping smtpServer
    social socialProviders sslRequired ssoSessionIdleTimeout ssoSessionIdleTimeoutRememberMe ssoSessionMaxLifespan
    ssoSessionMaxLifespanRememberMe supportedLocales updateProfileOnInitialSocialLogin userFederationMappers userFederationProviders
    userManagedAccessAllowed users:User verifiableCredentialsEnabled verifyEmail waitIncrementSeconds
    webAuthnPolicyAcceptableAaguids webAuthnPolicyAttestationConveyancePreference webAuthnPolicyAuthenticatorAttachment
    webAuthnPolicyAvoidSameAuthenticatorRegister webAuthnPolicyCreateTimeout webAuthnPolicyExtraOrigins
    webAuthnPolicyPasswordlessAcceptableAaguids webAuthnPolicyPasswordlessAttestationConveyancePreference
    webAuthnPolicyPasswordlessAuthenticatorAttachment webAuthnPolicyPasswordlessAvoidSameAuthenticatorRegister
    webAuthnPolicyPasswordlessCreateTimeout webAuthnPolicyPasswordlessExtraOrigins webAuthnPolicyPasswordlessMediation
    webAuthnPolicyPasswordlessPasskeysEnabled webAuthnPolicyPasswordlessRequireResidentKey webAuthnPolicyPasswordlessResidentKey
    webAuthnPolicyPasswordlessRpEntityName webAuthnPolicyPasswordlessRpId webAuthnPolicyPasswordlessSignatureAlgorithms
    webAuthnPolicyPasswordlessUserVerificationRequirement webAuthnPolicyRequireResidentKey webAuthnPolicyResidentKey
    webAuthnPolicyRpEntityName webAuthnPolicyRpId webAuthnPolicySignatureAlgorithms webAuthnPolicyUserVerificationRequirement`,
  User: `access applicationRoles attributes clientConsents clientRoles createdTimestamp credentials:Credential
    disableableCredentialTypes email emailVerified enabled federatedIdentities:FederatedIdentity federationLink firstName groups id
    issuedVerifiableCredentials lastName notBefore origin rawAttributes realmRoles requiredActions self serviceAccountClientId
    socialLinks totp userProfileMetadata username verifiableCredentials membershipType`,
  Credential: `algorithm config counter createdDate credentialData device digits federationLink hashIterations hashedSaltedValue id
    period priority salt secretData temporary type userLabel value`,
  FederatedIdentity: `identityProvider userId userName`,
  Client: `access adminUrl alwaysDisplayInConsole attributes authenticationFlowBindingOverrides authorizationServicesEnabled
    authorizationSettings:ResourceServer baseUrl bearerOnly clientAuthenticatorType clientId clientTemplate consentRequired
    defaultClientScopes defaultRoles description directAccessGrantsEnabled directGrantsOnly enabled frontchannelLogout
    fullScopeAllowed id implicitFlowEnabled name nodeReRegistrationTimeout notBefore optionalClientScopes origin protocol
    protocolMappers:ProtocolMapper publicClient redirectUris registeredNodes registrationAccessToken rootUrl secret
    serviceAccountsEnabled standardFlowEnabled surrogateAuthRequired type useTemplateConfig useTemplateMappers useTemplateScope
    webOrigins claims`,
  ProtocolMapper: `config consentRequired consentText id name protocol protocolMapper`,
  ClientScope: `* attributes description id name protocol protocolMappers:ProtocolMapper`,
  Roles: `application:{Role} client:{Role} realm:Role`,
  Role: `attributes clientRole composite composites:Composites containerId description id name scopeParamRequired`,
  Composites: `application client realm`,
  ScopeMapping: `client clientScope clientTemplate roles self`,
  Group: `access attributes clientRoles description id name parentId path realmRoles subGroupCount subGroups:Group`,
  Organization: `alias attributes description domains:OrganizationDomain enabled groups:Group id identityProviders:IdentityProvider
    members:User name redirectUrl`,
  OrganizationDomain: `autoRedirect identityProviderAlias name verified`,
  IdentityProvider: `addReadTokenRoleOnCreate alias authenticateByDefault config displayName enabled firstBrokerLoginFlowAlias
    hideOnLogin internalId linkOnly organizationId organizationLinks postBrokerLoginFlowAlias providerId storeToken trustEmail types
    updateProfileFirstLogin updateProfileFirstLoginMode`,
  IdentityProviderMapper: `config id identityProviderAlias identityProviderMapper name`,
  ComponentExport: `config id name providerId subComponents:{ComponentExport} subType`,
  AuthenticationFlow: `alias authenticationExecutions:AuthenticationExecutionExport builtIn description id providerId topLevel`,
  AuthenticationExecutionExport: `authenticator authenticatorConfig authenticatorFlow autheticatorFlow flowAlias priority
    requirement userSetupAllowed`,
  AuthenticatorConfig: `alias config id`,
  RequiredActionProvider: `alias config defaultAction enabled name priority providerId`,
  ResourceServer: `allowRemoteResourceManagement authorizationSchema clientId decisionStrategy id name policies:Policy
    policyEnforcementMode resources:Resource scopes:Scope`,
  Resource: `_id attributes displayName icon_uri name owner ownerManagedAccess resource_scopes:Scope scopes:Scope type uri uris`,
  Policy: `config decisionStrategy description id logic name owner policies resourceType resources resourcesData:Resource scopes
    scopesData:Scope type`,
  Scope: `displayName iconUri id name policies:Policy resources:Resource`,
}
