#!/usr/bin/env bash
# Prints the path of a folder with the programs that make a guest's image on this machine, depmod and a static
# busybox, unpacked from Debian's packages into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

build() {
    say "fetching depmod and busybox into $CACHE, once"
    prepare_apt "Or copy $CACHE from a Debian or Ubuntu machine."
    unpack "$1" install --download-only busybox-static kmod
    wrap "$1" usr/sbin/depmod '-C /dev/null'
    mv "$1/usr/bin/busybox" "$1/"
}

cached tools-1 build
