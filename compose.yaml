# The influx scenario as 22 containers. The dashboard is at http://127.0.0.1:8000.
# The world outlives a restart. `docker compose down --volumes` forgets it, so that the scenario plays again.

x-client: &client
  image: localhost/adhocsim
  pull_policy: never
  depends_on:
    server:
      condition: service_started
  environment:
    ADHOCSIM_URL: http://server:8000
    # Docker hands the host's proxy to every container, and that proxy does not know the server.
    NO_PROXY: server
    no_proxy: server
  healthcheck:
    disable: true
  restart: unless-stopped

services:
  server:
    image: localhost/adhocsim
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
    # Only these containers and this machine can reach it, which is what makes --no-auth safe.
    command: [serve, --host, 0.0.0.0, --no-auth, --allow-host, server, --data, /data]
    ports:
      - 127.0.0.1:${ADHOCSIM_PORT:-8000}:8000
    volumes:
      - memory:/data
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/healthz')"]
      interval: 5s
      start_period: 20s
    restart: unless-stopped

  real-world:
    <<: *client
    command: [real-world, "http://server:8000", influx, --speed, "${ADHOCSIM_SPEED:-20}", --wait, --stay]

  client-01: {<<: *client, command: [client, --name, client-01]}
  client-02: {<<: *client, command: [client, --name, client-02]}
  client-03: {<<: *client, command: [client, --name, client-03]}
  client-04: {<<: *client, command: [client, --name, client-04]}
  client-05: {<<: *client, command: [client, --name, client-05]}
  client-06: {<<: *client, command: [client, --name, client-06]}
  client-07: {<<: *client, command: [client, --name, client-07]}
  client-08: {<<: *client, command: [client, --name, client-08]}
  client-09: {<<: *client, command: [client, --name, client-09]}
  client-10: {<<: *client, command: [client, --name, client-10]}
  client-11: {<<: *client, command: [client, --name, client-11]}
  client-12: {<<: *client, command: [client, --name, client-12]}
  client-13: {<<: *client, command: [client, --name, client-13]}
  client-14: {<<: *client, command: [client, --name, client-14]}
  client-15: {<<: *client, command: [client, --name, client-15]}
  client-16: {<<: *client, command: [client, --name, client-16]}
  client-17: {<<: *client, command: [client, --name, client-17]}
  client-18: {<<: *client, command: [client, --name, client-18]}
  client-19: {<<: *client, command: [client, --name, client-19]}
  client-20: {<<: *client, command: [client, --name, client-20]}

volumes:
  memory:
