#!/usr/bin/env bash
# Usage: [NVREACH_GUEST_ARCH=aarch64] fetch-qemu.sh [QEMU]
# Prints the path of a QEMU that has vfio-user-pci: the one named, or the one on PATH if it does,
# otherwise Debian's, unpacked into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

name=qemu-system-$ARCH
case $ARCH in
    x86_64) entry=qemu-1 package=qemu-system-x86 machine=q35 ;;
    aarch64) entry=qemu-aarch64-1 package=qemu-system-arm machine=virt ;;
esac

has_vfio_user() { [[ $("$1" -machine "$machine" -device help 2>&1) == *'"vfio-user-pci"'* ]]; }

if own=$(command -v -- "${1:-$name}") && has_vfio_user "$own"; then
    printf '%s\n' "$own"
    exit
fi
[ $# -eq 0 ] || die "$1 is not a QEMU for $ARCH with vfio-user-pci, which came in version 10.1"

build() {
    say "fetching QEMU into $CACHE, once"
    prepare_apt "Or install QEMU 10.1 or later ($name), or name one with --qemu."
    unpack "$1" install --download-only -t "$SUITE-backports" "$package" qemu-system-common qemu-system-data seabios
    # shellcheck disable=SC2016 # the command that is made expands them
    wrap "$1" "usr/bin/$name" '-L "$tree/usr/share/qemu" -L "$tree/usr/share/seabios"' 'QEMU_MODULE_DIR="$lib/qemu"'
    has_vfio_user "$1/$name" || die "Debian's QEMU has no vfio-user-pci: install QEMU 10.1 or later"
}

cached "$entry" build | sed "s|\$|/$name|"
