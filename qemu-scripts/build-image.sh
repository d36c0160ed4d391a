#!/usr/bin/env bash
# Usage: [NVREACH_GUEST_ARCH=aarch64] build-image.sh OUTPUT [OPTION...] [-- COMMAND...]
# Writes the guest's initramfs. The guest runs COMMAND, or a shell.
#   --nvreach FILE       the nvreach for the guest
#   --nodes N            wait for N namespaces first; by default, until no more appear; with "none", not at all
#   --controller NAME    the next controller's name, in order of ID, for nvme-node
#   --add PATH           put PATH in /work, under its last name
#   --script FILE        put FILE at /.nvreach/script
#   --mctp               add what it takes to make a serial port an MCTP link
#   --share TAG=PATH     mount the virtiofs device TAG at PATH
#   --set NAME=VALUE     set one of the variables that init.sh lists
set -euo pipefail
here=$(dirname "$0")
# shellcheck source=qemu-scripts/debian.sh
. "$here/debian.sh"

output=${1:?usage: build-image.sh OUTPUT [OPTION...] [-- COMMAND...]}
shift
guest=$(bash "$here/fetch-guest.sh")
root=$(mktemp -d "$output.XXXXXX")
trap 'chmod -R u+w "$root"; rm -rf "$root"' EXIT
# All that is nvreach's own is in one folder, which the guest can take along to another root.
ours=$root/.nvreach
mkdir -p "$root"/{work,usr/bin,usr/lib} "$ours"/{bin,lib}
chmod 755 "$root"
install -m 755 "$here/init.sh" "$root/init"
install -m 644 "$here/host-root.sh" "$ours/"
install -m 755 "$here/nvme-node.sh" "$ours/bin/nvme-node"
ln -s /.nvreach/bin/nvme-node "$root/usr/bin/"
# A kernel calls modprobe as it starts, when it has no modules yet. A call that finds no program is much the quickest.
ln -s /.nvreach/modprobe "$root/usr/bin/"
: >"$ours/controllers"
: >"$ours/shares"

libraries() { ldd "$1" 2>/dev/null | sed -nE 's/^[^/]*(\/.*) \(0x.*/\1/p' || true; }
quoted() { printf "'%s' " "${1//\'/\'\\\'\'}"; }
setting() { printf '%s=%s\n' "$1" "$(quoted "$2")" >>"$ours/job"; }

# nvreach brings this machine's loader and libraries, which may be newer than the guest's.
add_nvreach() {
    local file loader=
    cp "$1" "$ours/lib/nvreach"
    while read -r file; do
        cp -L "$file" "$ours/lib/"
        case ${file##*/} in ld-*) loader="/.nvreach/lib/${file##*/} --library-path /.nvreach/lib" ;; esac
    done < <(libraries "$1")
    printf '#!/bin/sh\nexec %s /.nvreach/lib/nvreach "$@"\n' "$loader" >"$ours/bin/nvreach"
    chmod 755 "$ours/bin/nvreach"
    ln -sf /.nvreach/bin/nvreach "$root/usr/bin/"
}

# A program's libraries go where the guest's loader looks last, so they fill gaps only.
add() {
    local name file
    name=$(basename "$(realpath -s -- "$1")")
    [ ! -e "$root/work/$name" ] || die "two added paths are named $name"
    cp -RH -- "$1" "$root/work/$name"
    if [ -f "$1" ] && [ -x "$1" ]; then
        libraries "$root/work/$name" | while read -r file; do cp -Lf "$file" "$root/usr/lib/"; done
    fi
}

add_mctp() {
    local perl
    perl=$(bash "$here/fetch-perl.sh")
    cp -R "$perl" "$ours/perl"
    install -m 644 "$here/mctp-link.pl" "$ours/perl/"
}

while [ $# -gt 0 ]; do
    case $1 in
        --nvreach) add_nvreach "$2" ;;
        --nodes) setting nodes "$2" ;;
        --controller) echo "$2" >>"$ours/controllers" ;;
        --add) add "$2" ;;
        --script) cp -- "$2" "$ours/script" ;;
        --mctp) add_mctp; shift; continue ;;
        --share) echo "mount_virtiofs $(quoted "${2%%=*}")$(quoted "${2#*=}")" >>"$ours/shares" ;;
        --set) setting "${2%%=*}" "${2#*=}" ;;
        --) shift; break ;;
        *) die "build-image.sh: unknown argument $1" ;;
    esac
    shift 2
done

{
    printf 'set -- '
    for argument; do quoted "$argument"; done
    echo
} >>"$ours/job"

{
    cat "$guest/base.cpio"
    (cd "$root" && find . -print0 | "$guest/busybox" cpio -0 -o -H newc -R 0:0 2>/dev/null)
} >"$output"
