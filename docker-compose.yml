# The delayed electricity market: a broker and one container for each agent. See docs/deployment.md.
#
#   docker compose up                          prints the result, saves it in ./results, and ends
#   SADDLENET_LIVE=1 docker compose up         stays up, and prints the address of a dashboard
#   SADDLENET_NETWORK=lossy docker compose up  another delay profile: a bundled one, or a file in this folder
#
# For any other scenario, use `saddlenet up`; or `saddlenet deploy`, which writes a file like this one.

x-common: &common
  image: ${SADDLENET_IMAGE:-saddlenet:local}
  pull_policy: never
  user: ${SADDLENET_USER:-1000:1000}
  dns: 127.0.0.1  # names resolve among these containers only, so a missing one fails at once
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-agent: &agent
  <<: *common
  extends: {file: saddlenet/deploy/live.yml, service: "agent-${SADDLENET_LIVE:-0}"}
  entrypoint: [sh, -ec]
  command:
    - |
      [ -f /deployment/bundle.json ] || exit 0  # the broker says why
      exec saddlenet agent /deployment/bundle.json --broker tcp://broker:7600 --patience 60 --exit-zero \
        --state /state $$LIVE
  depends_on:
    setup: {condition: service_completed_successfully}

services:
  # Docker creates volumes and a missing ./results for root. This hands them over, with a copy of a profile's file
  # and the tables beside it. It runs nothing of saddlenet.
  folders:
    <<: *common
    pull_policy: build
    build:
      context: .
      args:
        BASE_IMAGE: ${SADDLENET_BASE_IMAGE:-python:3.12-slim}
    user: "0:0"
    cap_add: [CHOWN, DAC_READ_SEARCH]
    network_mode: none
    environment:
      OWNER: ${SADDLENET_USER:-1000:1000}
      NETWORK: ${SADDLENET_NETWORK:-}
    entrypoint: [sh, -euc]
    command:
      - |
        chown -R 0 /deployment
        find /deployment -path '/deployment/files*' -delete
        cd /checkout
        if [ -f "./$$NETWORK" ]; then
          file="./$$NETWORK"
          install -D "$$file" "/deployment/files/$$file"
          find "$${file%/*}" -maxdepth 2 -type f -size -64M ! -path '*/.*' ! -path './results/*' \
            -regex '.*\.\(yaml\|yml\|json\|csv\|tsv\|txt\|xlsx\)' -exec install -D {} /deployment/files/{} ';'
        fi
        chown -R $$OWNER /deployment /volumes/*
        find /results -maxdepth 0 -uid 0 -exec chown $$OWNER {} +
    volumes:
      - setup:/deployment
      - broker:/volumes/broker
      - agent-uc1:/volumes/agent-uc1
      - agent-uc2:/volumes/agent-uc2
      - agent-user1:/volumes/agent-user1
      - agent-user2:/volumes/agent-user2
      - agent-user3:/volumes/agent-user3
      - ./results:/results
      - .:/checkout:ro

  # Makes the keys on the first start, and hands each container its own bundle and no other.
  # Compose would hide an error here, so it is left for the broker to print.
  setup:
    <<: *common
    network_mode: none
    environment:
      NETWORK: ${SADDLENET_NETWORK:-}
      ALGORITHM: ${SADDLENET_ALGORITHM:-}
      OPTIONS: ${SADDLENET_OPTIONS:-}
    entrypoint: [sh, -eufc]
    command:
      - |
        find /volumes -type f -delete
        [ ! -d /deployment/files ] || cd /deployment/files
        saddlenet deploy electricity-market-delayed --out /deployment --keep-keys --image unused \
          $${NETWORK:+--network "$$NETWORK"} $${ALGORITHM:+--algorithm "$$ALGORITHM"} $$OPTIONS \
          > /dev/null 2> /volumes/broker/messages.txt || exit 0
        cd /deployment/bundles
        for name in broker agent-uc1 agent-uc2 agent-user1 agent-user2 agent-user3; do
          install -m 600 $$name.json /volumes/$$name/bundle.json
        done
        install -m 600 scenario.json /volumes/broker/
    volumes:
      - setup:/deployment
      - broker:/volumes/broker
      - agent-uc1:/volumes/agent-uc1
      - agent-uc2:/volumes/agent-uc2
      - agent-user1:/volumes/agent-user1
      - agent-user2:/volumes/agent-user2
      - agent-user3:/volumes/agent-user3
    depends_on:
      folders: {condition: service_completed_successfully}

  broker:
    <<: *common
    extends: {file: saddlenet/deploy/live.yml, service: "broker-${SADDLENET_LIVE:-0}"}
    entrypoint: [sh, -ec]
    command:
      - |
        while IFS= read -r line; do printf '%s\n' "$$line" >&2; done < /deployment/messages.txt
        if [ ! -f /deployment/bundle.json ]; then
          echo "Nothing was started. A file must be in the folder of docker-compose.yml, and be named from there." >&2
          exit 2
        fi
        exec saddlenet broker /deployment/bundle.json --scenario /deployment/scenario.json --out /results \
          --state /state $$LIVE
    volumes: ["broker:/deployment:ro", "broker-state:/state", "./results:/results"]
    depends_on:
      setup: {condition: service_completed_successfully}

  agent-uc1: {<<: *agent, hostname: agent-uc1, volumes: ["agent-uc1:/deployment:ro", "agent-uc1-state:/state"]}
  agent-uc2: {<<: *agent, hostname: agent-uc2, volumes: ["agent-uc2:/deployment:ro", "agent-uc2-state:/state"]}
  agent-user1: {<<: *agent, hostname: agent-user1, volumes: ["agent-user1:/deployment:ro", "agent-user1-state:/state"]}
  agent-user2: {<<: *agent, hostname: agent-user2, volumes: ["agent-user2:/deployment:ro", "agent-user2-state:/state"]}
  agent-user3: {<<: *agent, hostname: agent-user3, volumes: ["agent-user3:/deployment:ro", "agent-user3-state:/state"]}

networks:
  default: {internal: true}
  # Only a network that is not internal can publish a port. Without masquerading, it still leads nowhere.
  dashboard: {driver_opts: {com.docker.network.bridge.enable_ip_masquerade: "false"}}

volumes:
  setup: {}
  broker: {}
  broker-state: {}
  agent-uc1: {}
  agent-uc1-state: {}
  agent-uc2: {}
  agent-uc2-state: {}
  agent-user1: {}
  agent-user1-state: {}
  agent-user2: {}
  agent-user2-state: {}
  agent-user3: {}
  agent-user3-state: {}
