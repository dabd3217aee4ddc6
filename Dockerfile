# The builder needs Rust and a C compiler. The runtime needs the same glibc, libgcc, and CA roots for outbound HTTPS.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --config profile.release.strip=true && mkdir -p /root/layer/data

FROM ${RUNTIME_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /src/target/release/durable-streams /usr/local/bin/durable-streams
COPY --from=build --chown=65532:65532 /root/layer/data /data
USER 65532:65532
ENV DS_HOST=:: DS_PORT=4437 DS_DATA_DIR=/data
VOLUME /data
EXPOSE 4437
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s CMD ["/usr/local/bin/durable-streams", "health"]
ENTRYPOINT ["/usr/local/bin/durable-streams"]
