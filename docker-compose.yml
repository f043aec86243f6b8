# The demo, for development: its passwords are public, so its ports are published on loopback only.
services:
  keycloak:
    image: keycloak/keycloak:26.7.3
    command: start-dev --import-realm
    environment:
      KC_BOOTSTRAP_ADMIN_USERNAME: admin
      KC_BOOTSTRAP_ADMIN_PASSWORD: admin
      KC_HTTP_HOST: 0.0.0.0
      # The image would otherwise take up to 70% of the engine's memory.
      JAVA_OPTS_KC_HEAP: -Xms64m -Xmx512m
      KC_HEALTH_ENABLED: "true"
      # Tokens name this URL whoever asks, while the service still reaches Keycloak as http://keycloak:8080.
      KC_HOSTNAME: http://localhost:8080
      KC_HOSTNAME_BACKCHANNEL_DYNAMIC: "true"
      REALMGATE_CALLBACK_URL: http://service:3000
    volumes:
      - ./keycloak/demo-realm.json:/opt/keycloak/data/import/demo-realm.json:ro
    ports:
      - 127.0.0.1:8080:8080
    healthcheck:
      # The image has no curl.
      test: ["CMD", "bash", "-c", "exec 3<>/dev/tcp/127.0.0.1/9000 && printf 'GET /health/ready HTTP/1.0\\r\\n\\r\\n' >&3 && read -r _ status _ <&3 && [ $$status = 200 ]"]
      interval: 5s
      timeout: 5s
      start_period: 180s

  service:
    build: .
    environment:
      KEYCLOAK_ISSUER: http://localhost:8080/realms/demo
      KEYCLOAK_INTERNAL_URL: http://keycloak:8080/realms/demo
      KEYCLOAK_AUDIENCE: demo-api
      KEYCLOAK_CLIENT_SECRET: demo-api-secret
      KEYCLOAK_LOGOUT_CLIENTS: demo-cli,demo-docs
      KEYCLOAK_WATCH: "true"
      REDIS_URL: redis://redis:6379
      PUBLIC_URL: http://localhost:3000
    ports:
      - 127.0.0.1:3000:3000
    depends_on:
      keycloak:
        condition: service_healthy
      redis:
        condition: service_healthy

  redis:
    image: redis:7-alpine
    command: redis-server --appendonly yes
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      interval: 5s
