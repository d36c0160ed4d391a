#!/usr/bin/env bash
# Usage: fetch-kernel.sh [stable|backports]
# Prints the path of Debian's cloud kernel, unpacked into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

flavour=${1:-stable}
case $flavour in
    stable) release=$SUITE ;;
    backports) release=$SUITE-backports ;;
    *) die "usage: fetch-kernel.sh [stable|backports]" ;;
esac

# The kernel packages that PACKAGE depends on, with their versions.
kernel_parts() {
    private_apt apt-cache show "$1" | sed -n 's/^Depends: //p' | tr ',' '\n' |
        sed -nE 's/^ *(linux-(image|binary)-[0-9][^ ]*).*/\1/p' | sort -u
}

build() {
    local tree=$CACHE/work/tree image binary
    say "fetching Debian's $flavour kernel into $CACHE, once"
    prepare_apt "Or name a kernel with --kernel."
    image=$(kernel_parts "linux-image-cloud-amd64/$release" | head -n 1)
    # Newer packaging keeps vmlinuz in a package of its own, under usr/lib/modules.
    binary=$(kernel_parts "$image")
    unpack "$tree" download "${binary:-$image}"
    find "$tree" -type f -name 'vmlinuz*' -exec cp {} "$1/vmlinuz" \; -quit
    [ -s "$1/vmlinuz" ] || die "${binary:-$image} holds no kernel"
}

cached "kernel-$flavour-1" build | sed 's|$|/vmlinuz|'
