# From the repository's root: docker build -f docker/Dockerfile -t onceflow .

FROM rust:1.95-bookworm AS build
# Debian's mirrors drop a version when it is patched, so a pinned one would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libcurl4-openssl-dev libssl-dev pkg-config zlib1g-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release --bin onceflow \
    && install -s target/release/onceflow /usr/local/bin/onceflow

FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates curl libcurl4 libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin onceflow
COPY --from=build /usr/local/bin/onceflow /usr/local/bin/onceflow
USER 10001:10001
# Loopback would be out of reach from outside the container.
ENV ONCEFLOW_LISTEN=0.0.0.0:9464
EXPOSE 9464
HEALTHCHECK CMD ["curl", "--fail", "--silent", "http://127.0.0.1:9464/healthz"]
ENTRYPOINT ["onceflow"]
CMD ["run", "/etc/onceflow/job.toml"]
