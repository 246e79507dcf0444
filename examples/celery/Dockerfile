# gunicorn with a Celery worker, redis, a migration and a secret. It runs as root or as any uid:
#
#   docker run --volume ./key:/run/secrets/key:ro --env SECRET_KEY_FILE=/run/secrets/key IMAGE
ARG BASE=debian:12-slim
ARG PILOTLIGHT=pilotlight
FROM $PILOTLIGHT AS pilotlight
FROM $BASE
RUN apt-get update && apt-get install -y --no-install-recommends gunicorn celery python3-redis redis-server
COPY --from=pilotlight /pilotlight /usr/local/bin/pilotlight
COPY . /srv
WORKDIR /srv
HEALTHCHECK CMD ["pilotlight", "health"]
ENTRYPOINT ["pilotlight", "-config", "/srv/pilotlight.json5", "--"]
