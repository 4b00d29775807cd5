# From the root of the checkout:
#   docker build -f deploy/Dockerfile -t tenprint .
# Both bases must be Debian 12, since the binary links its RocksDB.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# The path, in the build context, of a binary to take instead of compiling one.
ARG PREBUILT=
WORKDIR /source
COPY . .
RUN if [ -z "$PREBUILT" ]; then scripts/setup && cargo build --release --locked; fi \
 && install -m 755 "${PREBUILT:-target/release/tenprint}" /tenprint

FROM ${RUNTIME_IMAGE}
COPY scripts/install-packages deploy/tenprint-ready /usr/local/bin/
# A new volume takes its owner from the folder that it is mounted on.
RUN install-packages ca-certificates librocksdb7.8 \
 && rm -rf /usr/local/bin/install-packages /var/lib/apt/lists/* \
 && groupadd --gid 7400 tenprint \
 && useradd --uid 7400 --gid 7400 --home-dir /var/lib/tenprint --shell /usr/sbin/nologin tenprint \
 && install -d -o tenprint -g tenprint -m 700 \
      /var/lib/tenprint /repository /certs /certs/node /certs/admin /certs/client
COPY --from=build /tenprint /usr/bin/tenprint
USER 7400:7400
WORKDIR /var/lib/tenprint
EXPOSE 7400 7480
ENTRYPOINT ["tenprint"]
CMD ["--help"]
