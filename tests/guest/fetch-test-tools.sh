#!/usr/bin/env bash
# Prints the path of a folder of commands that the tests run and a machine may lack, from Debian's packages.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/../../qemu-scripts/debian.sh"

# shellcheck disable=SC2016 # the commands that are made expand them
build() {
    local program
    say "fetching the tests' tools into $CACHE, once"
    prepare_apt "The tests need Debian's packages."
    unpack "$1" install --download-only virtme-ng udev zstd btrfs-progs e2fsprogs
    (cd "$1/usr/lib/x86_64-linux-gnu" && ln -s systemd/libsystemd-shared-*.so .)
    for program in usr/bin/udevadm usr/lib/systemd/systemd-udevd usr/sbin/modprobe usr/sbin/depmod usr/bin/zstd \
        usr/sbin/mkfs.btrfs usr/sbin/mkfs.ext4 usr/sbin/e2fsck; do
        wrap "$1" $program
    done
    wrap "$1" usr/bin/file '' 'MAGIC="$tree/usr/lib/file/magic.mgc"'
    for program in vng virtme-run python3; do
        wrap "$1" usr/bin/python3 "$([ $program = python3 ] || echo "\"\$tree/usr/bin/$program\"")" 'PYTHONHOME="$tree/usr"'
        [ $program = python3 ] || mv "$1/python3" "$1/$program"
    done
}

cached test-tools-3 build
