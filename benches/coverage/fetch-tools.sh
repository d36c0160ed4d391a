#!/usr/bin/env bash
# Prints the path of a folder with the programs of Debian's util-linux that the workload needs and the guest lacks.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/../../qemu-scripts/debian.sh"

build() {
    local tree=$WORK/tree
    say "fetching the workload's tools into $CACHE, once"
    prepare_apt "The workload needs Debian's packages."
    unpack "$tree" download util-linux util-linux-extra libblkid1 libcap-ng0
    mkdir "$1/tools"
    cp -L "$tree"/usr/{sbin/{blkdiscard,blkpr,blkzone},bin/setpriv} "$1/tools/"
    cp -L "$tree"/usr/lib/x86_64-linux-gnu/{libblkid.so.1,libcap-ng.so.0} "$1/tools/"
}

cached coverage-tools-1 build | sed 's|$|/tools|'
