# php-fpm behind nginx, with a job on a schedule. It runs as root or as any uid.
ARG BASE=debian:12-slim
ARG PILOTLIGHT=pilotlight
FROM $PILOTLIGHT AS pilotlight
FROM $BASE
RUN apt-get update && apt-get install -y --no-install-recommends nginx-light php-fpm
COPY --from=pilotlight /pilotlight /usr/local/bin/pilotlight
COPY . /srv
HEALTHCHECK CMD ["pilotlight", "health"]
ENTRYPOINT ["pilotlight", "-config", "/srv/pilotlight.json5", "--"]
