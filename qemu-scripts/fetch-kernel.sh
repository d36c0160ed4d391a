#!/usr/bin/env bash
# Usage: [NVREACH_GUEST_ARCH=aarch64] fetch-kernel.sh [stable|backports|stable-16k|backports-16k]
# Prints the path of one of Debian's kernels, unpacked into the cache on first use. Beside it are its `config`,
# its modules in lib/modules/RELEASE and, on x86-64, what flatten-kernel.sh makes of it.
# The kernels with 16 KiB pages are for aarch64.
set -euo pipefail
here=$(dirname "$0")
# shellcheck source=qemu-scripts/debian.sh
. "$here/debian.sh"

flavour=${1:-stable}
case $flavour/$ARCH in
    stable/* | backports/*) package=linux-image-cloud-$DEBIAN_ARCH ;;
    stable-16k/aarch64 | backports-16k/aarch64) package=linux-image-arm64-16k ;;
    *) die "Debian has no kernel $flavour for $ARCH: there are stable and backports, and for aarch64 each with -16k" ;;
esac
case $flavour in
    stable*) package+=/$SUITE ;;
    backports*) package+=/$SUITE-backports ;;
esac

# The packages of one kernel release that PACKAGE depends on.
kernel_parts() {
    private_apt apt-cache show "$1" | sed -n 's/^\(Pre-\)\?Depends: //p' | tr ',' '\n' |
        sed -nE 's/^ *(linux-(image|binary|modules|base)-[0-9][^ ]*).*/\1/p' | sort -u
}

build() {
    local tree=$WORK/tree image parts modules
    say "fetching Debian's $flavour kernel into $CACHE, once"
    prepare_apt "Or name a kernel with --kernel." "$DEBIAN_ARCH"
    image=$(kernel_parts "$package" | grep -m 1 '^linux-image-') || die "the mirror has no $package"
    # Newer packaging splits a kernel into several packages, and keeps all of it under usr/lib/modules.
    mapfile -t parts < <(kernel_parts "$image")
    unpack "$tree" download "$image" "${parts[@]}"
    find "$tree" -maxdepth 5 -type f -name 'vmlinuz*' -exec mv {} "$1/vmlinuz" \; -quit
    find "$tree" -maxdepth 5 -type f -name 'config*' -exec mv {} "$1/config" \; -quit
    [[ -s $1/vmlinuz && -s $1/config ]] || die "$image holds no kernel"

    modules=$1/lib/modules/${image#linux-image-}
    mkdir -p "$modules"
    mv "$tree/usr/lib/modules/${modules##*/}"/{kernel,modules.*} "$modules/"
    "$tools/depmod" -b "$1" "${modules##*/}"
}

# A cache that an earlier nvreach filled has the kernel without its modules, and still serves without a network.
earlier=$CACHE/kernel-$flavour-1
[[ $ARCH = x86_64 && -d $earlier ]] && export NVREACH_ATTEMPTS=1 || earlier=
set +e
entry=$(
    set -e
    name=kernel-$flavour-$ARCH-2
    [ -d "$CACHE/$name" ] || tools=$(bash "$here/fetch-tools.sh")
    cached "$name" build
)
if [ -z "$entry" ]; then
    [ -n "$earlier" ] || exit 1
    say "going on with the kernel that was fetched before, which has no modules until a download succeeds"
    entry=$earlier
fi
# That only saves time, so a cache that is read-only or full does without.
[[ $ARCH != x86_64 || $entry = "$earlier" || -e $entry/flat ]] || bash "$here/flatten-kernel.sh" "$entry" 2>/dev/null
printf '%s\n' "$entry/vmlinuz"
