# An image that holds only the static binary, for other images to copy it from:
#
#   cargo static && docker build -t pilotlight .
#   COPY --from=pilotlight /pilotlight /bin/pilotlight
FROM scratch
# For another architecture, give `--platform linux/arm64` and
# `--build-arg BINARY=target/aarch64-unknown-linux-gnu/release/pilotlight`.
ARG BINARY=target/release/pilotlight
COPY $BINARY /pilotlight
# `cargo build --release` leaves a dynamic binary at the same path. That one fails here.
RUN ["/pilotlight", "-version"]
ENTRYPOINT ["/pilotlight"]
