# nginx and php-fpm under Debian's stock supervisord.conf, with no Python. Only the two links are new.
ARG BASE=debian:12-slim
ARG PILOTLIGHT=pilotlight
FROM $PILOTLIGHT AS pilotlight
FROM $BASE AS stock
RUN apt-get update && apt-get install -y --no-install-recommends supervisor

FROM $BASE
RUN apt-get update && apt-get install -y --no-install-recommends nginx-light php-fpm
COPY --from=stock /etc/supervisor /etc/supervisor
COPY programs.conf /etc/supervisor/conf.d/
COPY site.conf /etc/nginx/sites-enabled/default
RUN mkdir -p /var/log/supervisor /run/php /srv && echo '<?php echo "hello from php";' > /srv/index.php

COPY --from=pilotlight /pilotlight /usr/bin/pilotlight
RUN ln -s pilotlight /usr/bin/supervisord && ln -s pilotlight /usr/bin/supervisorctl
CMD ["supervisord", "-n"]
