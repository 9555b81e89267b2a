# A pair on one machine, to try out: docker compose -f deploy/docker/compose.yml up
# Every container on the same network can reach the client and replication ports.
x-node: &node
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  restart: unless-stopped

services:
  first:
    <<: *node
    command: ["-v", "-m", "64", "-x", "second"]
    ports: ["127.0.0.1:11311:11211"]
  second:
    <<: *node
    command: ["-v", "-m", "64", "-x", "first"]
    ports: ["127.0.0.1:11312:11211"]
