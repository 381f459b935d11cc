# An origin in front of nginx, its clients, and one bounded load. Only the origin reaches nginx.
#
#     echo "XORCAST_TOKEN=$(openssl rand -hex 16)" >.env
#     docker compose -f compose-nginx.yaml up --build
#
# CLIENTS, CACHE_SIZE and LIBRARY (the absolute path of your own files) may also be set.

x-common: &common
  image: xorcast
  networks: [link]
  read_only: true
  cap_drop: [ALL]
  security_opt: [no-new-privileges]

services:
  nginx:
    <<: *common
    image: ${NGINX_IMAGE:-nginx:stable}
    entrypoint: [nginx, -e, stderr, -c, /etc/xorcast/nginx.conf]
    user: "8470:8470"
    networks: [back]
    tmpfs: [/tmp]
    volumes:
      - ./nginx/nginx.conf:/etc/xorcast/nginx.conf:ro
      - ${LIBRARY:-sample}:/library:ro
    depends_on: [origin]  # which writes the sample
    restart: unless-stopped

  origin:
    <<: *common
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${BASE:-python:3.13-slim}
    command: [serve, "http://nginx:8080/"]
    networks: [back, link]
    environment:
      XORCAST_TOKEN: ${XORCAST_TOKEN:?set XORCAST_TOKEN to a secret of your own}
      XORCAST_CLIENTS: ${CLIENTS:-4}
      XORCAST_CACHE_SIZE: ${CACHE_SIZE:-32MiB}
      XORCAST_SPOOL_SIZE: 1GiB
      SAMPLE_DIR: /sample
    volumes:
      - state:/data
      - sample:/sample
    ports: ["127.0.0.1:8470:8470"]
    restart: unless-stopped

  client:
    <<: *common
    command: [client]
    environment:
      XORCAST_TOKEN: ${XORCAST_TOKEN:?set XORCAST_TOKEN to a secret of your own}
      XORCAST_URL: http://origin:8470
    volumes: ["caches:/data"]
    ports: ["127.0.0.1::8480"]
    deploy:
      replicas: ${CLIENTS:-4}
    depends_on: [origin]
    restart: unless-stopped
    stop_grace_period: 15s

  # It reads the files only to compare them with what the gateways give.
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
    depends_on: [client, nginx]

networks:
  link:
    driver: bridge
  back:
    internal: true

volumes:
  state:
  caches:
  sample:
