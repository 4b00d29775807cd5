# Three nodes under mutual TLS, on one machine. From this folder:
#   docker compose up -d
#   docker compose run --rm admin cluster init
# The status page is then at http://127.0.0.1:7481/.

x-hardened: &hardened
  image: ${TENPRINT_IMAGE:-tenprint}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *hardened
  restart: unless-stopped
  stop_grace_period: 60s
  depends_on:
    certs: { condition: service_completed_successfully }
  environment:
    TENPRINT_DATA: /var/lib/tenprint
    TENPRINT_LISTEN: 0.0.0.0:7400
    TENPRINT_HTTP: 0.0.0.0:7480
    TENPRINT_JOIN: node1:7400,node2:7400,node3:7400
    TENPRINT_CERTS: /certs
  healthcheck:
    test: [CMD, tenprint-ready]
    interval: 10s

x-command: &command
  <<: *hardened
  profiles: [commands]
  tmpfs: [/tmp]
  environment:
    TENPRINT_CLUSTER: node1:7400,node2:7400,node3:7400
    TENPRINT_CERTS: /certs
    TENPRINT_REPO: ${TENPRINT_REPO:-/repository}
    # Taken from the caller's environment.
    TENPRINT_PASSWORD:

services:
  # Makes what is missing, and exits. No other container sees the authority's key.
  certs:
    <<: *hardened
    command: cluster certs --dir /certs
    network_mode: none
    volumes:
      - authority:/certs
      - node-certs:/certs/node
      - admin-certs:/certs/admin
      - client-certs:/certs/client

  node1:
    <<: *node
    command: node --advertise node1:7400
    ports: ["127.0.0.1:7481:7480"]
    volumes: ["node-certs:/certs:ro", "node1:/var/lib/tenprint"]
  node2:
    <<: *node
    command: node --advertise node2:7400
    ports: ["127.0.0.1:7482:7480"]
    volumes: ["node-certs:/certs:ro", "node2:/var/lib/tenprint"]
  node3:
    <<: *node
    command: node --advertise node3:7400
    ports: ["127.0.0.1:7483:7480"]
    volumes: ["node-certs:/certs:ro", "node3:/var/lib/tenprint"]

  # Their home folder keeps the id of the repository, so that a swap is noticed.
  admin:
    <<: *command
    volumes: ["admin-certs:/certs:ro", "admin:/var/lib/tenprint", "repository:/repository"]
  client:
    <<: *command
    volumes: ["client-certs:/certs:ro", "client:/var/lib/tenprint", "repository:/repository"]

volumes:
  authority:
  node-certs:
  admin-certs:
  client-certs:
  node1:
  node2:
  node3:
  admin:
  client:
  repository:
