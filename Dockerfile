FROM rust:1.95-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/blocklog /usr/local/bin/

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 10001 --create-home --home-dir /data blocklog
COPY --from=build /usr/local/bin/blocklog /usr/local/bin/
USER 10001
VOLUME /data
# Beyond loopback, serve needs --auth or --insecure.
ENV BLOCKLOG_DATA_DIR=/data BLOCKLOG_HTTP=0.0.0.0:4437 BLOCKLOG_GRPC=0.0.0.0:7171
EXPOSE 4437 7171
ENTRYPOINT ["blocklog"]
CMD ["serve"]
