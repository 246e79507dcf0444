# An image that holds only the static binary, for other images to copy it from:
#
#   cargo static && docker build -t pilotlight .
#   COPY --from=pilotlight /pilotlight /bin/pilotlight
FROM scratch
COPY target/release/pilotlight /pilotlight
# `cargo build --release` leaves a dynamic binary at the same path. That one fails here.
RUN ["/pilotlight", "-version"]
ENTRYPOINT ["/pilotlight"]
