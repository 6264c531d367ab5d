# docs/installing.md says how to run it.
FROM docker.io/library/rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM docker.io/library/debian:bookworm-slim
COPY --from=build /source/target/release/dgw /usr/bin/dgw
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY xtask/package/dgw.toml xtask/package/locations.csv /etc/dgw/
RUN useradd --system --uid 3868 --home-dir /var/lib/dgw dgw \
    && install -d -o dgw -g dgw -m 750 /var/lib/dgw /etc/dgw
USER dgw
VOLUME ["/etc/dgw", "/var/lib/dgw"]
EXPOSE 3868 9868
ENTRYPOINT ["dgw"]
CMD ["run", "--config", "/etc/dgw/dgw.toml"]
