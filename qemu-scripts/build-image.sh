#!/usr/bin/env bash
# Usage: build-image.sh OUTPUT [--nvreach FILE] [--nodes N] [--controller NAME]... [--add PATH]... [-- COMMAND...]
# Writes the guest's initramfs. The guest waits for N namespaces (by default, until no more
# appear; with "none", not at all), then runs COMMAND in /work, which holds each added PATH under
# its last name. The controllers' names, in order of ID, are for nvme-node.
set -euo pipefail
here=$(dirname "$0")
# shellcheck source=qemu-scripts/debian.sh
. "$here/debian.sh"

output=${1:?usage: build-image.sh OUTPUT [--nvreach FILE] [--nodes N] [--controller NAME]... [--add PATH]... [-- COMMAND...]}
shift
guest=$(bash "$here/fetch-guest.sh")
root=$(mktemp -d "$output.XXXXXX")
trap 'chmod -R u+w "$root"; rm -rf "$root"' EXIT
mkdir -p "$root"/{etc,work,opt/nvreach,usr/bin,usr/lib}
chmod 755 "$root"
install -m 755 "$here/init.sh" "$root/init"
install -m 755 "$here/nvme-node.sh" "$root/usr/bin/nvme-node"
: >"$root/etc/controllers"

libraries() { ldd "$1" 2>/dev/null | sed -nE 's/^[^/]*(\/.*) \(0x.*/\1/p' || true; }
quoted() { printf "'%s' " "${1//\'/\'\\\'\'}"; }

# nvreach brings this machine's loader and libraries, which may be newer than the guest's.
add_nvreach() {
    local file loader=
    cp "$1" "$root/opt/nvreach/nvreach"
    while read -r file; do
        cp -L "$file" "$root/opt/nvreach/"
        case ${file##*/} in ld-*) loader="/opt/nvreach/${file##*/} --library-path /opt/nvreach" ;; esac
    done < <(libraries "$1")
    printf '#!/bin/sh\nexec %s /opt/nvreach/nvreach "$@"\n' "$loader" >"$root/usr/bin/nvreach"
    chmod 755 "$root/usr/bin/nvreach"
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

nodes=
while [ $# -gt 0 ]; do
    case $1 in
        --nvreach) add_nvreach "$2" ;;
        --nodes) nodes=$2 ;;
        --controller) echo "$2" >>"$root/etc/controllers" ;;
        --add) add "$2" ;;
        --) shift; break ;;
        *) die "build-image.sh: unknown argument $1" ;;
    esac
    shift 2
done

{
    printf 'nodes=%s\nset -- ' "$(quoted "$nodes")"
    for argument; do quoted "$argument"; done
    echo
} >"$root/etc/job"

{
    cat "$guest/base.cpio"
    (cd "$root" && find . -print0 | "$guest/busybox" cpio -0 -o -H newc -R 0:0 2>/dev/null)
} >"$output"
