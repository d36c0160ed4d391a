#!/usr/bin/env bash
# Usage: [NVREACH=PROGRAM] fetch-test-tools.sh
# Prints the path of a folder of commands that the tests run and a machine may lack, from Debian's packages.
# shellcheck disable=SC2016 # the commands that are made expand them
set -euo pipefail
tree=$("${NVREACH:-nvreach}" fetch --package virtme-ng,udev,zstd,btrfs-progs,e2fsprogs)

# wrap NAME PROGRAM [ARGUMENTS [VARIABLES]]: makes a command that runs with the tree's own loader and libraries.
wrap() {
    cat >"$tree/$1" <<END
#!/bin/sh
tree=\${0%/*}
lib=\$tree/usr/lib/x86_64-linux-gnu
${4:+export $4}
exec "\$lib/ld-linux-x86-64.so.2" --library-path "\$lib:\$lib/systemd" "\$tree/$2" ${3:-} "\$@"
END
    chmod +x "$tree/$1"
}

exec 9<"$tree"
flock 9
if [ ! -e "$tree/wrapped" ]; then
    for program in usr/bin/udevadm usr/lib/systemd/systemd-udevd usr/sbin/modprobe usr/sbin/depmod usr/bin/zstd \
        usr/sbin/mkfs.btrfs usr/sbin/mkfs.ext4 usr/sbin/e2fsck; do
        wrap ${program##*/} $program
    done
    wrap file usr/bin/file '' 'MAGIC="$tree/usr/lib/file/magic.mgc"'
    wrap python3 usr/bin/python3 '' 'PYTHONHOME="$tree/usr"'
    for program in vng virtme-run; do
        wrap $program usr/bin/python3 "\"\$tree/usr/bin/$program\"" 'PYTHONHOME="$tree/usr"'
    done
    touch "$tree/wrapped"
fi
printf '%s\n' "$tree"
