<?php
echo "tidied up\n";
