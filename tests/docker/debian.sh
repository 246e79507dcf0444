#!/bin/sh
# Writes a root file system, as a tar stream, of these installed Debian packages and all that they need.
set -eu
extra=$(mktemp -d)
trap 'rm -r "$extra"' EXIT
# Each dependency is met by the first of its alternatives that is installed, or provided.
packages=$(
  dpkg-query -W -f '${db:Status-Status}\t${Architecture}\t${Package}\t${Essential}\t${Provides}\t${Pre-Depends},${Depends}\n' |
    sed -E 's/ \([^)]*\)|:any| //g' | awk -F '\t' -v native="$(dpkg --print-architecture)" -v wanted="apt $*" '
    $1 == "installed" && ($2 == "all" || $2 == native) {
      architecture[$3] = $2; needs[$3] = $6
      if ($4 == "yes") wanted = wanted " " $3
      for (i = split($5, names, ","); i; i--) provider[names[i]] = $3
    }
    END {
      for (count = split(wanted, queue, " "); at < count;) {
        name = ""
        for (i = split(queue[++at], names, "|"); i; i--)
          name = names[i] in needs ? names[i] : names[i] in provider ? provider[names[i]] : name
        if (name == "" || seen[name]++) continue
        print name ":" architecture[name]
        for (i = split(needs[name], names, ","); i; i--) queue[++count] = names[i]
      }
    }'
)

dpkg-query --status $packages >"$extra/dpkg-status"
dpkg-query --listfiles $packages | grep '^/.' | sed -E 's#^/(bin|sbin|lib|lib64)/#/usr/\1/#' |
  grep -Ev '^/(\.|proc|sys|dev)$|^/usr/share/(doc|man|locale|info)/|/bitcode/' >"$extra/files"
{
  cat "$extra/files"
  # What the packages' own scripts have made.
  printf '%s\n' /etc/passwd /etc/group /etc/ld.so.cache /etc/nsswitch.conf /usr/local /usr/local/bin /srv
  find /etc/alternatives /etc/php /etc/nginx
  find /usr/bin /usr/sbin -lname '/etc/alternatives/*'
  # Without its bytecode, Python would compile every module at each start.
  sed -n 's#/[^/]*\.py$#/__pycache__#p' "$extra/files" | sort -u | xargs -r find 2>/dev/null || true
} | sed 's#^/##' | LC_ALL=C sort -u |
  tar --create --ignore-failed-read --no-recursion --transform='s#^dpkg-status$#var/lib/dpkg/status#' \
    --directory=/ --files-from=- --directory="$extra" dpkg-status 2>/dev/null
