#!/usr/bin/env bash
# Prints the path of Debian's UEFI firmware for QEMU, unpacked into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/../../qemu-scripts/debian.sh"

build() {
    say "fetching OVMF into $CACHE, once"
    prepare_apt "The benchmark needs Debian's packages."
    unpack "$WORK/tree" download ovmf
    mv "$WORK/tree/usr/share/ovmf/OVMF.fd" "$1/"
}

cached ovmf-1 build | sed 's|$|/OVMF.fd|'
