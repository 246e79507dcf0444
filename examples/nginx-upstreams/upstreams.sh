#!/bin/sh
# Writes run/nginx.conf, with the passing instances of `app` as its upstreams.
set -eu

# This fails until the catalog has answered, so that an outage never empties the list.
instances=$(pilotlight instances app)

# nginx refuses an upstream without a server.
servers="server unix:none down;"
if [ -n "$instances" ]; then
    servers=$(echo "$instances" | sed 's/.*/server &;/')
fi

mkdir -p run
cat > run/nginx.conf.new <<END
daemon off;
pid nginx.pid;
events {}
http {
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    upstream app {
        $servers
    }
    server {
        listen ${LISTEN:-127.0.0.1:8080};
        location / { proxy_pass http://app; }
    }
}
END

# In one step, so that nginx never reads half a file.
mv run/nginx.conf.new run/nginx.conf
