# Three images, built from the repository's root:
#   docker build -f docker/Dockerfile --target controller .
#   docker build -f docker/Dockerfile --target lab .
#   docker build -f docker/Dockerfile --target etcd .

FROM debian:bookworm-slim AS etcd
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends etcd-server \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o etcd -g etcd -m 700 /data
# On anything but amd64 and ppc64le, etcd 3.4 exits unless this names the architecture.
ARG TARGETARCH
ENV ETCD_UNSUPPORTED_ARCH=${TARGETARCH:-arm64}
USER etcd
VOLUME /data
ENTRYPOINT ["etcd", "--data-dir=/data"]

FROM debian:bookworm-slim AS base
ENV PATH=/opt/ppdc/bin:$PATH
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates curl python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY scripts/constraints.txt /src/
# Ryu builds only with an old setuptools. It goes first, so that our ryu-manager replaces its own.
RUN python3 -m venv /opt/ppdc \
    && pip install --no-cache-dir --constraint /src/constraints.txt pip \
    && echo 'setuptools<67.7' >/src/ryu-build.txt \
    && pip install --no-cache-dir --constraint /src/constraints.txt \
        --build-constraint /src/ryu-build.txt ryu
COPY README.md pyproject.toml setup.cfg /src/
COPY ppdc_controller /src/ppdc_controller
RUN pip install --no-cache-dir --constraint /src/constraints.txt "/src[etcd]" \
    && rm -r /src
RUN groupadd --gid 10001 ppdc \
    && useradd --uid 10001 --gid ppdc --home-dir /var/lib/ppdc --shell /usr/sbin/nologin ppdc

# Needs --privileged, for its namespaces and switches.
FROM base AS lab
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        conntrack ethtool iperf iproute2 iputils-ping mininet net-tools nftables nginx-light \
        openvswitch-switch procps tcpdump \
    && rm -rf /var/lib/apt/lists/*
# The agent's socket takes this group, which lets the controller use it.
USER 0:10001
CMD ["ppdc", "lab", "--agent-socket", "/run/agent/agent.sock"]

FROM base AS controller
COPY docker/ppdc.yaml /etc/ppdc/
# The configuration must be readable whatever the umask of the checkout.
RUN chmod -R a+rX /etc/ppdc \
    && install -d -o ppdc -g ppdc -m 700 /var/lib/ppdc
USER 10001:10001
VOLUME /var/lib/ppdc
EXPOSE 8080
HEALTHCHECK --interval=10s --start-period=60s \
    CMD curl --fail --silent --noproxy '*' http://127.0.0.1:8080/healthz
ENTRYPOINT ["ryu-manager", "ppdc_controller", "--ppdc-config=/etc/ppdc/ppdc.yaml", "--wsapi-host=0.0.0.0"]
