#!/usr/bin/env bash
# Prints the path of a virtiofsd that can serve a folder read-only (1.13 or later): the machine's own if it has
# one, otherwise Debian's, unpacked into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

suits() { [[ $("$1" --help 2>&1) == *--readonly*--translate-uid* ]]; }

for place in virtiofsd /usr/libexec/virtiofsd /usr/lib/virtiofsd; do
    if own=$(command -v -- $place) && suits "$own"; then
        printf '%s\n' "$own"
        exit
    fi
done

build() {
    say "fetching virtiofsd into $CACHE, once"
    prepare_apt "Or install virtiofsd 1.13 or later."
    unpack "$1" install --download-only virtiofsd
    wrap "$1" usr/libexec/virtiofsd
    suits "$1/virtiofsd" || die "Debian's virtiofsd does not run here: install version 1.13 or later"
}

cached virtiofsd-1 build | sed 's|$|/virtiofsd|'
