# See docs/installing.md.
name: ppdc

services:
  controller:
    build: {context: .., dockerfile: docker/Dockerfile, target: controller}
    environment: &environment
      PPDC_TOKEN: ${PPDC_TOKEN:?set it to a secret, for the REST API and the dashboard}
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./lab.yaml:/etc/ppdc/ppdc.yaml:ro
      - state:/var/lib/ppdc
      - agent:/run/agent:ro
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    init: true
    restart: unless-stopped

  lab:
    build: {context: .., dockerfile: docker/Dockerfile, target: lab}
    profiles: [lab] # it is a prompt, so `run` starts it and `up` does not
    environment: *environment
    depends_on:
      controller: {condition: service_healthy}
    network_mode: service:controller # OpenFlow stays on loopback
    volumes: ["agent:/run/agent"]
    privileged: true
    ulimits: {nofile: 65536} # mnexec closes every possible descriptor, and Docker may allow 10^9
    init: true
    stdin_open: true
    tty: true

volumes:
  state:
  agent:
