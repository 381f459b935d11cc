# An origin, its clients on a bridge that carries multicast, and one bounded load.
#
#     echo "XORCAST_TOKEN=$(openssl rand -hex 16)" >.env
#     docker compose up --build
#
# CLIENTS, CACHE_SIZE and LIBRARY (the absolute path of your own files) may also be set.

x-common: &common
  image: xorcast
  networks: [link]
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

services:
  origin:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${BASE:-python:3.13-slim}
    command: [serve]
    environment:
      XORCAST_TOKEN: ${XORCAST_TOKEN:?set XORCAST_TOKEN to a secret of your own}
      XORCAST_CLIENTS: ${CLIENTS:-4}
      XORCAST_CACHE_SIZE: ${CACHE_SIZE:-32MiB}
      XORCAST_PREFETCH: "true"
      SAMPLE_DIR: /sample
    volumes:
      - state:/data
      - sample:/sample
      - ${LIBRARY:-sample}:/library:ro
    ports: ["127.0.0.1:8470:8470"]
    restart: unless-stopped

  client:
    <<: *common
    command: [client]
    environment:
      XORCAST_TOKEN: ${XORCAST_TOKEN:?set XORCAST_TOKEN to a secret of your own}
      XORCAST_URL: http://origin:8470
    # Each replica claims a folder of its own in this volume.
    volumes: ["caches:/data"]
    # A free port for each replica. Gateways ask for no token, so keep them on loopback.
    ports: ["127.0.0.1::8480"]
    deploy:
      replicas: ${CLIENTS:-4}
    depends_on: [origin]
    restart: unless-stopped
    stop_grace_period: 15s

  load:
    <<: *common
    command: [load]
    environment:
      XORCAST_TOKEN: ${XORCAST_TOKEN:?set XORCAST_TOKEN to a secret of your own}
      XORCAST_URL: http://origin:8470
      XORCAST_GATEWAYS: client:8480
      XORCAST_MIN_GATEWAYS: ${CLIENTS:-4}
      XORCAST_EXPECT_TRANSPORT: udp
    volumes: ["${LIBRARY:-sample}:/library:ro"]
    healthcheck:
      test: [NONE]
    depends_on: [client]

networks:
  link:
    driver: bridge

volumes:
  state:
  caches:
  sample:
