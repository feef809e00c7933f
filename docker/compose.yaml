# See docs/deploying.md.
name: ppdc

x-etcd: &etcd
  build: {context: .., dockerfile: docker/Dockerfile, target: etcd}
  profiles: [cluster]
  environment:
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: a=http://etcd-a:2380,b=http://etcd-b:2380,c=http://etcd-c:2380
  networks: [etcd]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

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

  controller-a: &member
    build: {context: .., dockerfile: docker/Dockerfile, target: controller}
    profiles: [cluster]
    environment: *environment
    command: [--ofp-listen-host=0.0.0.0]
    depends_on: [etcd-a, etcd-b, etcd-c]
    networks: [default, etcd]
    ports: ["127.0.0.1:8091:8080", "127.0.0.1:6661:6653"]
    volumes: ["./cluster-a.yaml:/etc/ppdc/ppdc.yaml:ro"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    init: true
    restart: unless-stopped

  controller-b:
    <<: *member
    ports: ["127.0.0.1:8092:8080", "127.0.0.1:6662:6653"]
    volumes: ["./cluster-b.yaml:/etc/ppdc/ppdc.yaml:ro"]

  etcd-a:
    <<: *etcd
    command:
      - --name=a
      - --advertise-client-urls=http://etcd-a:2379
      - --initial-advertise-peer-urls=http://etcd-a:2380
    volumes: ["etcd-a:/data"]

  etcd-b:
    <<: *etcd
    command:
      - --name=b
      - --advertise-client-urls=http://etcd-b:2379
      - --initial-advertise-peer-urls=http://etcd-b:2380
    volumes: ["etcd-b:/data"]

  etcd-c:
    <<: *etcd
    command:
      - --name=c
      - --advertise-client-urls=http://etcd-c:2379
      - --initial-advertise-peer-urls=http://etcd-c:2380
    volumes: ["etcd-c:/data"]

networks:
  etcd: {internal: true} # etcd has no TLS here

volumes:
  state:
  agent:
  etcd-a:
  etcd-b:
  etcd-c:
