# The influx scenario on two regions and a centre: docker compose -f compose.regions.yaml up --build
# The centre's dashboard is at http://127.0.0.1:8000, the west's on port 8001 and the east's on 8002.
# Only these containers and this machine can reach them, which is what makes --no-auth and --no-tls safe.

x-client: &client
  image: localhost/adhocsim-mesh
  pull_policy: never
  depends_on:
    centre:
      condition: service_started
  environment:
    # Docker hands the host's proxy to every container, and that proxy does not know the servers.
    NO_PROXY: centre,west,east
    no_proxy: centre,west,east
  healthcheck:
    disable: true
  restart: unless-stopped

x-server: &server
  image: localhost/adhocsim-mesh
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:8000/healthz')"]
    interval: 5s
    start_period: 20s
  restart: unless-stopped

x-regions: &regions 'regions={west=["x5"],east=["x6"]}'

services:
  centre:
    <<: *server
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.11-slim}
        EXTRAS: "[mesh]"
    command: [serve, --name, centre, --centre, --host, 0.0.0.0, --no-auth, --allow-host, centre, --data, /data,
              --no-tls, --listen, "tcp/0.0.0.0:7447"]
    ports: ["127.0.0.1:${ADHOCSIM_PORT:-8000}:8000"]
    volumes: ["centre:/data"]

  # The regions also link to each other, so they do not need the centre.
  west:
    <<: *server
    pull_policy: never
    depends_on: [centre]
    command: [serve, --name, west, --host, 0.0.0.0, --no-auth, --allow-host, west, --data, /data,
              --no-tls, --listen, "tcp/0.0.0.0:7447", --peer, "tcp/centre:7447"]
    ports: ["127.0.0.1:${ADHOCSIM_WEST_PORT:-8001}:8000"]
    volumes: ["west:/data"]

  east:
    <<: *server
    pull_policy: never
    depends_on: [centre]
    command: [serve, --name, east, --host, 0.0.0.0, --no-auth, --allow-host, east, --data, /data,
              --no-tls, --peer, "tcp/centre:7447", --peer, "tcp/west:7447"]
    ports: ["127.0.0.1:${ADHOCSIM_EAST_PORT:-8002}:8000"]
    volumes: ["east:/data"]

  centre-setup:
    <<: *client
    command: [real-world, "http://centre:8000", influx, --set, *regions, --region, centre]
    restart: on-failure

  west-detectors:
    <<: *client
    command: [real-world, "http://west:8000", influx, --set, *regions, --region, west,
              --speed, "${ADHOCSIM_SPEED:-20}", --wait, --stay]

  east-detectors:
    <<: *client
    command: [real-world, "http://east:8000", influx, --set, *regions, --region, east,
              --speed, "${ADHOCSIM_SPEED:-20}", --wait, --stay]

  west-fleet: {<<: *client, command: [fleet, "http://west:8000"]}
  east-fleet: {<<: *client, command: [fleet, "http://east:8000"]}

volumes:
  centre:
  west:
  east:
