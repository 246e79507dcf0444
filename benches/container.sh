#!/bin/sh
# What Docker charges a fresh container whose PID 1 runs one `sleep`, with the pages of files that it has read.
# It needs root, Docker, `cargo static`, and Debian's tini, s6 and supervisor.
set -eu
cd "$(dirname "$0")/.."
image=pilotlight-bench-$$ context=$(mktemp -d)
trap 'docker rmi -f $image $image-base >/dev/null; rm -r "$context"' EXIT
sh tests/docker/debian.sh tini s6 supervisor | docker import - $image-base >/dev/null

cp "${PILOTLIGHT_STATIC:-target/release/pilotlight}" "$context/pilotlight"
cd "$context"
mkdir -p services/job
printf '#!/bin/sh\nexec sleep 600\n' >services/job/run
chmod +x services/job/run
printf '[supervisord]\nnodaemon=true\n[program:job]\ncommand=sleep 600\n' >supervisord.conf
echo '{jobs: [{name: "job", exec: "sleep 600"}]}' >app.json5
printf 'FROM %s\nCOPY . /\n' $image-base >Dockerfile
docker build --quiet --tag $image . >/dev/null

for command in 'sleep 600' 'tini sleep 600' 's6-svscan /services' '/pilotlight -config /app.json5' 'supervisord'; do
  container=$(docker run --detach --network=none $image $command)
  sleep 4
  pid=$(docker inspect --format '{{.State.Pid}}' "$container")
  cgroup=/proc/$pid/root/sys/fs/cgroup
  cat $cgroup/memory.current $cgroup/memory/memory.usage_in_bytes 2>/dev/null |
    awk -v command="$command" '{ printf "%5.1f MiB  %s\n", $1 / 1048576, command }'
  docker rm --force "$container" >/dev/null
done
