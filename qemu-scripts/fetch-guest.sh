#!/usr/bin/env bash
# Usage: [NVREACH_GUEST_ARCH=aarch64] fetch-guest.sh
# Prints the path of a folder with the guest's programs (base.cpio) and a static busybox for this machine,
# built from Debian's packages into the cache on first use.
set -euo pipefail
here=$(dirname "$0")
# shellcheck source=qemu-scripts/debian.sh
. "$here/debian.sh"

tree=$WORK/tree root=$WORK/root lib=usr/lib/$ARCH-linux-gnu
case $ARCH in
    x86_64) entry=guest-1 loader=lib64/ld-linux-x86-64.so.2 ;;
    aarch64) entry=guest-aarch64-1 loader=lib/ld-linux-aarch64.so.1 ;;
esac

# Copies only the libraries that FILE names, and theirs: unpacking the image is a large part of a boot.
# The loader could list them, but not one for another architecture.
copy_libraries() {
    local name folder
    while read -r -d '' name; do
        for folder in "$tree/$lib"/{,ceph,samba}; do
            if [ -e "$folder/$name" ] && [ ! -e "$root/$lib/$name" ]; then
                cp -L "$folder/$name" "$root/$lib/"
                copy_libraries "$folder/$name"
            fi
        done
    done < <(LC_ALL=C grep -azxE '(lib|ld-)[[:alnum:]_.+-]+\.so[.[:alnum:]]*' "$1")
}

build() {
    local program applet
    say "fetching the guest's programs into $CACHE, once"
    prepare_apt "Or copy $CACHE from a Debian or Ubuntu machine." "$DEBIAN_ARCH"
    unpack "$tree" install --download-only busybox-static nvme-cli fio pciutils

    mkdir -p "$root"/{dev,etc,proc,run,sys,tmp,work,usr/{bin,lib64,share/misc},"$lib"}
    ln -s usr/bin "$root/bin"
    ln -s usr/bin "$root/sbin"
    ln -s bin "$root/usr/sbin"
    ln -s usr/lib "$root/lib"
    ln -s usr/lib64 "$root/lib64"
    cp "$tree/$lib/${loader#*/}" "$root/usr/$loader"
    cp "$tree/usr/share/misc/pci.ids" "$root/usr/share/misc/"
    echo 'root:x:0:0::/work:/bin/sh' >"$root/etc/passwd"
    for program in usr/sbin/nvme usr/bin/fio usr/bin/lspci usr/bin/setpci; do
        cp "$tree/$program" "$root/usr/bin/"
        copy_libraries "$tree/$program"
    done
    cp "$tree/usr/bin/busybox" "$root/usr/bin/"
    cp "$tools/busybox" "$1/"
    for applet in $("$1/busybox" --list); do
        [ -e "$root/usr/bin/$applet" ] || ln -s busybox "$root/usr/bin/$applet"
    done
    (cd "$root" && find . | "$1/busybox" cpio -o -H newc -R 0:0 2>/dev/null) >"$1/base.cpio"
}

[ -d "$CACHE/$entry" ] || tools=$(bash "$here/fetch-tools.sh")
cached "$entry" build
