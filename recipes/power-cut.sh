#!/bin/sh
# Usage: [CUTS=10] [SEED=0] power-cut.sh [MOUNT-OPTIONS [VM-OPTION...]]
# Writes and fsyncs files on ext4 until the power goes, and after each cut looks whether all of them are still there.
set -eu
options=${1:-defaults} PATH=$PATH:/usr/sbin:/sbin
[ $# -eq 0 ] || shift
dir=$(mktemp -d)
trap 'rm -rf "$dir"' EXIT
trap 'exit 130' INT TERM

truncate -s 64M "$dir/disk.img"
mkfs.ext4 -q -b 4096 "$dir/disk.img"
# Namespace 2 loses nothing, so the guest keeps there how many files it has been promised.
cat >"$dir/topology.toml" <<END
[[namespace]]
id = 1
group = 1
file = "disk.img"
write_cache = "volatile"

[[namespace]]
id = 2
group = 1
size = "4KiB"
END

# shellcheck disable=SC2016 # the guest's shell expands it
nvreach vm "$dir/topology.toml" --timeout $((120 * (${CUTS:-10} + 1))) "$@" -- sh -ec '
    options=$1 cuts=$2 seed=$(($3 + NVREACH_BOOT)) notes=$(nvme-node 2)
    contents() { seq "$1" $(($1 + 2000)); }
    mkdir -p /mnt
    mount -t ext4 -o "$options" "$(nvme-node 1)" /mnt || echo "boot $NVREACH_BOOT: it cannot be mounted"

    synced=$(($(tr -d "\0" <"$notes") + 0))
    for file in $(seq $synced); do
        contents "$file" | cmp -s - "/mnt/$file" && continue
        echo "boot $NVREACH_BOOT: file $file was fsynced, and is lost"
        exit 1
    done
    grep -q " /mnt ext4 " /proc/mounts
    echo "boot $NVREACH_BOOT: all $synced fsynced files are there"
    [ "$NVREACH_BOOT" -le "$cuts" ] || exec umount /mnt

    nvreach ctl --device /dev/nvme0 fault add --nsid 1 --after $((30 + seed * 7 % 31)) --power-cut --seed $seed >/dev/null
    while synced=$((synced + 1)); do
        contents $synced >/mnt/$synced
        sync /mnt/$synced
        echo $synced | dd of="$notes" conv=sync oflag=direct status=none
    done' sh "$options" "${CUTS:-10}" "${SEED:-0}"
e2fsck -fn "$dir/disk.img" >"$dir/fsck" 2>&1 || { cat "$dir/fsck"; exit 1; }
