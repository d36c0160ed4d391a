#!/usr/bin/env bash
# Usage: fetch-qemu.sh [QEMU]
# Prints the path of a QEMU that has vfio-user-pci: the one named, or the one on PATH if it does,
# otherwise Debian's, unpacked into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

has_vfio_user() { [[ $("$1" -device help 2>&1) == *'"vfio-user-pci"'* ]]; }

if own=$(command -v -- "${1:-qemu-system-x86_64}") && has_vfio_user "$own"; then
    printf '%s\n' "$own"
    exit
fi
[ $# -eq 0 ] || die "$1 is not a QEMU with vfio-user-pci, which came in version 10.1"

build() {
    say "fetching QEMU into $CACHE, once"
    prepare_apt "Or install QEMU 10.1 or later (qemu-system-x86_64), or name one with --qemu."
    unpack "$1" install --download-only -t "$SUITE-backports" \
        qemu-system-x86 qemu-system-common qemu-system-data seabios
    rm -rf "$1"/usr/share/{doc,man,locale}
    # The tree's own loader and libraries, as the machine's may be older.
    cat >"$1/qemu-system-x86_64" <<'END'
#!/bin/sh
tree=${0%/*}
lib=$tree/usr/lib/x86_64-linux-gnu
export QEMU_MODULE_DIR="$lib/qemu"
exec "$lib/ld-linux-x86-64.so.2" --library-path "$lib" "$tree/usr/bin/qemu-system-x86_64" \
    -L "$tree/usr/share/qemu" -L "$tree/usr/share/seabios" "$@"
END
    chmod +x "$1/qemu-system-x86_64"
    has_vfio_user "$1/qemu-system-x86_64" || die "Debian's QEMU has no vfio-user-pci: install QEMU 10.1 or later"
}

cached qemu-1 build | sed 's|$|/qemu-system-x86_64|'
