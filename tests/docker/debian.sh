#!/bin/sh
# Writes a root file system, as a tar stream, of these installed Debian packages and all that they need.
set -eu
extra=$(mktemp -d)
trap 'rm -r "$extra"' EXIT
essential=$(dpkg-query -W -f '${Essential} ${Package}\n' | sed -n 's/^yes //p')
needed=$(apt-cache depends --installed --recurse --important $essential apt "$@" | grep '^[a-z0-9]')
packages=$(dpkg-query -W -f '${db:Status-Status} ${binary:Package}\n' $needed 2>/dev/null | sed -n 's/^installed //p')

mkdir -p "$extra/var/lib/dpkg/updates" "$extra/var/lib/dpkg/info" "$extra/usr/local/bin"
dpkg-query --status $packages >"$extra/var/lib/dpkg/status"
chmod 755 "$extra"
{
  dpkg-query --listfiles $packages | grep '^/.' | sed -E 's#^/(bin|sbin|lib|lib64)/#/usr/\1/#' |
    grep -Ev '^/(\.|proc|sys|dev)$|^/usr/share/(doc|man|locale|info)/|/bitcode/'
  # What the packages' own scripts have made.
  printf '%s\n' /etc/passwd /etc/group /etc/ld.so.cache /etc/nsswitch.conf
  find /etc/alternatives /etc/php /etc/nginx
  find /usr/bin /usr/sbin -lname '/etc/alternatives/*'
} | sed 's#^/##' | LC_ALL=C sort -u |
  tar --create --directory=/ --ignore-failed-read --no-recursion --files-from=- --recursion --directory="$extra" . 2>/dev/null
