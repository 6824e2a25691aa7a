# What SADDLENET_LIVE adds to the repository's docker-compose.yml, which extends the services whose names end in its
# value. Compose has no other condition that both of its versions understand.
services:
  broker-0: {hostname: broker}
  broker-1:
    hostname: broker
    networks: [default, dashboard]
    ports: ["127.0.0.1:${SADDLENET_PORT:-7680}:${SADDLENET_PORT:-7680}"]
    environment:
      LIVE: --live --listen 0.0.0.0 --port ${SADDLENET_PORT:-7680}
      SADDLENET_TOKEN: ${SADDLENET_TOKEN:-}
  agent-0: {restart: "on-failure:5"}
  agent-1:
    restart: on-failure
    environment: {LIVE: --allow-changes}
