#!/usr/bin/env bash
# Prints the path of a folder with the guest's programs (base.cpio) and a static busybox,
# built from Debian's packages into the cache on first use.
set -euo pipefail
# shellcheck source=qemu-scripts/debian.sh
. "$(dirname "$0")/debian.sh"

build() {
    local tree=$CACHE/work/tree root=$CACHE/work/root lib=usr/lib/x86_64-linux-gnu program file applet
    say "fetching the guest's programs into $CACHE, once"
    prepare_apt "Or copy $CACHE from a Debian or Ubuntu machine."
    unpack "$tree" install --download-only busybox-static nvme-cli fio pciutils

    mkdir -p "$root"/{dev,etc,proc,run,sys,tmp,work,usr/{bin,lib64,share/misc},"$lib"}
    ln -s usr/bin "$root/bin"
    ln -s usr/bin "$root/sbin"
    ln -s bin "$root/usr/sbin"
    ln -s usr/lib "$root/lib"
    ln -s usr/lib64 "$root/lib64"
    cp "$tree/$lib/ld-linux-x86-64.so.2" "$root/usr/lib64/"
    cp "$tree/usr/share/misc/pci.ids" "$root/usr/share/misc/"
    echo 'root:x:0:0::/work:/bin/sh' >"$root/etc/passwd"
    # Only the libraries that the programs load: unpacking the image is a large part of a boot.
    for program in usr/sbin/nvme usr/bin/fio usr/bin/lspci usr/bin/setpci; do
        cp "$tree/$program" "$root/usr/bin/"
        "$tree/$lib/ld-linux-x86-64.so.2" --inhibit-cache \
            --library-path "$tree/$lib:$tree/$lib/ceph:$tree/$lib/samba" --list "$tree/$program" |
            sed -nE 's/.* => (\/.*) \(0x.*/\1/p' |
            while read -r file; do cp -L "$file" "$root/$lib/"; done
    done
    cp "$tree/usr/bin/busybox" "$root/usr/bin/"
    cp "$tree/usr/bin/busybox" "$1/"
    for applet in $("$1/busybox" --list); do
        [ -e "$root/usr/bin/$applet" ] || ln -s busybox "$root/usr/bin/$applet"
    done
    (cd "$root" && find . | "$1/busybox" cpio -o -H newc -R 0:0) >"$1/base.cpio"
}

cached guest-1 build
