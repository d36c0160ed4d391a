#!/usr/bin/env bash
# Usage: [NVREACH_GUEST_ARCH=aarch64] fetch-perl.sh
# Prints the path of a folder with a bare perl for the guest, and the one library that it adds to the guest's, from
# Debian's packages. It runs mctp-link.pl, as busybox cannot, and nvreach is not there on every architecture.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

build() {
    local tree=$WORK/tree
    say "fetching the guest's perl into $CACHE, once"
    prepare_apt "Or copy $CACHE from a Debian or Ubuntu machine." "$DEBIAN_ARCH"
    unpack "$tree" download perl-base libcrypt1
    cp -L "$tree/usr/bin/perl" "$tree/usr/lib/$ARCH-linux-gnu/libcrypt.so.1" "$1/"
}

cached "perl-$ARCH-1" build
