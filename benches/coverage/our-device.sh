#!/usr/bin/env bash
# Usage: our-device.sh FOLDER
# Prints the path of a topology, which it makes in FOLDER: the example `everything`, and what a stock guest is spared there.
set -euo pipefail
topology=$1/topology.toml

rm -f "$1/cached.img"
truncate -s 64M "$1/cached.img"
# Linux leaves a smaller controller memory buffer unused. The power is never cut, and the image stands for write caches.
# The driver has no part in a management endpoint.
sed -E 's/^(controller_memory_buffer = ).*/\1"16MiB"/; s/^(namespaces = .*)\]/\1, 20]/; /^(write_cache|management)/d' \
    "$(dirname "$0")/../../topologies/everything.toml" >"$topology"
cat >>"$topology" <<END

[[namespace]]             # an image has a write cache
id = 20
group = 1
file = "cached.img"

[[controller]]
name = "manager"
kind = "admin"
END
printf '%s\n' "$topology"
