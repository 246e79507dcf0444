# PostgreSQL, set up at its first run. It runs as root or as any uid:
#
#   docker run --volume data:/data --env POSTGRES_PASSWORD=… IMAGE
ARG BASE=debian:12-slim
ARG PILOTLIGHT=pilotlight
FROM $PILOTLIGHT AS pilotlight
FROM $BASE
RUN apt-get update && apt-get install -y --no-install-recommends postgresql-15 libnss-wrapper
COPY --from=pilotlight /pilotlight /usr/local/bin/pilotlight
COPY . /srv
RUN install -d -m 1777 /data
ENV PATH=/usr/lib/postgresql/15/bin:/usr/local/bin:/usr/bin:/bin PGDATA=/data/cluster PGHOST=/tmp PGUSER=postgres
HEALTHCHECK CMD ["pilotlight", "health"]
ENTRYPOINT ["pilotlight", "-config", "/srv/pilotlight.json5", "--"]
