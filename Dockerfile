# Builds a static qu, and an image with nothing but that binary and the CA certificates.
ARG BUILDER=rust:1.95-bookworm
ARG BASE=scratch

FROM ${BUILDER} AS build
ARG PROFILE=dist
WORKDIR /src
COPY . .
# `cargo rustc` applies the flags only to the final binary. Macros and build scripts cannot be linked statically.
RUN cargo rustc --locked --profile "$PROFILE" --bin qu -- -C target-feature=+crt-static -C strip=symbols \
      -C link-arg=-Wl,-z,pack-relative-relocs \
 && case "$PROFILE" in dev) built=debug ;; *) built=$PROFILE ;; esac \
 && install -D "${CARGO_TARGET_DIR:-target}/$built/qu" /out/usr/local/bin/qu \
 && install -D -m 644 /etc/ssl/certs/ca-certificates.crt /out/etc/ssl/certs/ca-certificates.crt \
 && install -d -o 65532 -g 65532 /out/var/lib/quptime /out/run/quptime

FROM ${BASE}
COPY --from=build /out/usr /usr
COPY --from=build /out/etc /etc
COPY --from=build --chown=65532:65532 /out/var/lib/quptime /var/lib/quptime
COPY --from=build --chown=65532:65532 /out/run/quptime /run/quptime
ENV PATH=/usr/local/bin QUPTIME_DIR=/var/lib/quptime/data QUPTIME_SOCKET=/run/quptime/quptime.sock
USER 65532:65532
EXPOSE 9901 9902
ENTRYPOINT ["qu"]
CMD ["serve"]
