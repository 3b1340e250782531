# A scenario and a feed as a live system, with the dashboard at http://127.0.0.1:8000. docs/feeds.md has the variables.

x-client: &client
  image: localhost/adhocsim
  pull_policy: never
  depends_on:
    server:
      condition: service_started
  environment:
    ADHOCSIM_URL: http://server:8000
    ADHOCSIM_SOURCE: ${ADHOCSIM_SOURCE:-/scenario/incoming}
    # Docker hands the host's proxy to every container, and that proxy does not know the server.
    NO_PROXY: server,${NO_PROXY:-localhost}
    no_proxy: server,${NO_PROXY:-localhost}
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
        EXTRAS: "[mqtt]"
    # Only these containers and this machine can reach it, which is what makes --no-auth safe.
    command: [serve, --host, 0.0.0.0, --no-auth, --allow-host, server, --data, /data]
    ports:
      - 127.0.0.1:${ADHOCSIM_PORT:-8000}:8000
    volumes:
      - live-memory:/data
    restart: unless-stopped

  scenario:
    <<: *client
    command: [real-world, "http://server:8000", "/scenario/${ADHOCSIM_SCENARIO:-live.toml}", --set, real_world.source=live, --stay]
    volumes:
      - ${ADHOCSIM_FOLDER:-./examples/bypass}:/scenario:ro

  fleet:
    <<: *client
    command: [fleet]

  feed:
    <<: *client
    command: [feed, --state, /data/feed.sqlite]
    volumes:
      - ${ADHOCSIM_FOLDER:-./examples/bypass}:/scenario:ro
      - live-feed:/data

volumes:
  live-memory:
  live-feed:
