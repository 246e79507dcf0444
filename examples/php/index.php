<?php
echo "hello from uid ", posix_geteuid(), "\n";
