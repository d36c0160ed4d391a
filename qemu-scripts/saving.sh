# shellcheck shell=sh
# Sourced by init.sh in a guest that has no job yet. It asks to be saved, and goes on from there each time it is loaded.

# Their places are kept for the controllers.
remove_stand_ins() {
    for device in /sys/bus/pci/devices/*; do
        read -r alias <"$device/modalias"
        case $alias in pci:v00001B36d00000005*) echo 1 >"$device/remove" ;; esac
    done 2>/dev/null
}

# Linux renews its random numbers when it is told that an image is about to be restored.
announce_image() { true >/dev/snapshot; }

choose_reseed() {
    # Until the kernel has had its first seed, it takes no other.
    timeout 10 head -c 1 /dev/random >/dev/null
    if [ -c /dev/snapshot ] && announce_image && dmesg | grep -q 'crng reseeded'; then
        reseed=announce_image
    else
        reseed='nvreach reseed'
        $reseed || give_up "its random numbers cannot be renewed; on Arm that takes CONFIG_HIBERNATION"
    fi 2>/dev/null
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

remove_stand_ins
choose_reseed
clear_free_memory
echo waiting >&3
read -r NVREACH_BOOT now seed </dev/ttyS3
export NVREACH_BOOT

echo "$seed" >/dev/urandom
{ $reseed && date -s "@$now" >/dev/null; } || give_up "a loaded guest cannot be made new; try --cold"
{ cd / && cpio -idum </.nvreach/inbox 2>/dev/null; } || give_up "the image is not whole"
rm /.nvreach/inbox
[ ! -d /sys/bus/pci ] || echo 1 >/sys/bus/pci/rescan
