# shellcheck shell=sh
# Sourced by init.sh in a guest that has no job yet. It asks to be saved, and goes on from there each time it is loaded.

# They keep the controllers' places. A port goes too, so that it gets a window that fits what is found behind it.
remove_stand_ins() {
    for link in /sys/bus/pci/devices/*; do
        grep -qs ^pci:v00001234d000011E8 "$link/modalias" || continue
        device=$(realpath "$link")
        [ ! -e "${device%/*}/remove" ] || device=${device%/*}
        echo 1 >"$device/remove" || give_up "it cannot remove a PCI device"
    done
}

# Pages of zeros are neither saved nor loaded. Of its free pages the kernel hands out first those that it has used, as for
# the initramfs. It keeps those for ramfs apart from those for tmpfs.
clear_free_memory() {
    mebibytes=$(awk '/^MemFree/ { most = $2 / 3 } /^Cached/ { used = $2 + 16384 }
        END { print int((used < most ? used : most) / 1024) }' /proc/meminfo)
    mount -t ramfs zeros /run || return 0
    dd if=/dev/zero of=/run/zeros bs=1M count="$mebibytes" 2>/dev/null
    dd if=/dev/zero of=/tmp/zeros bs=1M count="$mebibytes" 2>/dev/null
    rm /tmp/zeros
    umount /run
}

# The same as `nvreach await-loading`, but for the nanoseconds. Linux renews its random numbers when it is told that an
# image of a hibernated system is about to be restored.
await_loading_by_shell() {
    { [ -c /dev/snapshot ] && true >/dev/snapshot && dmesg | grep -q 'crng reseeded'; } ||
        give_up "its random numbers could not be renewed, which takes CONFIG_HIBERNATION and Linux 5.19" >&2
    echo waiting
    read -r seconds nanoseconds seed
    date -s "@$((seconds + nanoseconds / 500000000))" >/dev/null && echo "$seed" >/dev/urandom && true >/dev/snapshot
}

echo booted >&3
remove_stand_ins
# Until the kernel has had its first seed, it takes no other.
timeout 10 head -c 1 /dev/random >/dev/null
clear_free_memory
if [ -e /usr/bin/nvreach ]; then nvreach await-loading; else await_loading_by_shell; fi </dev/ttyS3 >&3 ||
    give_up "its time or its random numbers cannot be renewed"
read -r NVREACH_BOOT </dev/ttyS3
export NVREACH_BOOT

{ cd / && cpio -idum </.nvreach/inbox 2>/dev/null; } || give_up "it has no room for the job's files"
rm /.nvreach/inbox
# Until here it has not touched a controller, so a boot can still take its place.
echo awake >&3
[ ! -d /sys/bus/pci ] || echo 1 >/sys/bus/pci/rescan
