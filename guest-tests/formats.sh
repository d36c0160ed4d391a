#!/bin/sh
# Usage: formats.sh TOOLS
# topologies/formats.toml with stock tools. TOOLS is the folder that tests/guest/fetch-test-tools.sh prints.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

tools=$1
plain=$(nvme-node 1) guard16=$(nvme-node 2) guard64=$(nvme-node 3) extended=$(nvme-node 4) zoned=$(nvme-node 5)
apart=$(nvme-node 6)
head -c 32768 /dev/urandom >/tmp/data
mount -t tracefs none /sys/kernel/tracing

# The bits of PRINFO.
ACTION=8 GUARD=4 APPLICATION=2 REFERENCE=1
# The blocks in a zone, and those of them that can be written.
ZONE=2048 CAPACITY=1536

generic() { echo "/dev/ng${1#/dev/nvme}"; }
sysfs() { cat "/sys/block/${1#/dev/}/$2"; }

# put, get or holds NODE BLOCK: the eight blocks of /tmp/data, through the block layer.
put() { dd if=/tmp/data of="$1" bs=32768 seek=$(($2 / 8)) oflag=direct; }
get() { dd if="$1" of=/tmp/got bs=32768 skip=$(($2 / 8)) count=1 iflag=direct; }
holds() { get "$@" && cmp /tmp/data /tmp/got; }

# read_block NODE BLOCK [OPTION...]: by passthrough, into /tmp/block and /tmp/metadata.
read_block() {
    node=$1 block=$2
    shift 2
    rm -f /tmp/block /tmp/metadata
    size=$(sysfs "$node" metadata_bytes)
    [ "$size" -eq 0 ] || set -- -y "$size" -M /tmp/metadata "$@"
    nvme read "$node" -s "$block" -c 0 -z 4096 -d /tmp/block -r "$block" "$@"
}

# has_tags NODE BLOCK HEX: the guard is right, and the metadata ends with these tags.
has_tags() { read_block "$1" "$2" -p $GUARD && xxd -p -c 64 /tmp/metadata | grep "$3\$"; }

# traced COMMAND...: leaves in /tmp/trace the commands that Linux sent meanwhile.
traced() {
    : >/sys/kernel/tracing/trace
    echo 1 >/sys/kernel/tracing/events/nvme/nvme_setup_cmd/enable
    "$@"
    echo 0 >/sys/kernel/tracing/events/nvme/nvme_setup_cmd/enable
    grep nvme_cmd_ /sys/kernel/tracing/trace >/tmp/trace
}

# checked_fio OPTION...: every job writes at random, and checks what it reads back.
checked_fio() {
    fio --thread --rw=randwrite --size=1m --iodepth=8 --verify=crc32c --verify_fatal=1 --verify_state_save=0 "$@"
}

# The host checks that have been raised.
raised() { ctl status --json | grep -o '"checks":{[^}]*' | grep -oE '[a-z-]+":[1-9][0-9]*' | tr -d '"' | xargs; }

identifiers_in_sysfs() {
    nvme ns-descs "$plain" >/tmp/descriptors
    grep -x "uuid *: $(sysfs "$plain" uuid)" /tmp/descriptors
    nguid=$(sysfs "$plain" nguid | tr -d -) eui64=$(sysfs "$plain" eui | tr -d ' ')
    ctl status --json | grep -F "\"nguid\":\"$nguid\"" | grep -qF "\"eui64\":\"$eui64\""
    refused 'No such file' sysfs "$guard16" nguid
    [ "$(sort -u /sys/block/nvme0n?/wwid | wc -l)" -eq 6 ]
}

linux_sets_the_timestamp() {
    before=$(date +%s)
    nvme get-feature /dev/nvme0 -f 0x0e -H >/tmp/timestamp
    grep 'using a Set Features command' /tmp/timestamp
    seconds=$(($(awk '/timestamp is/ { print $5 }' /tmp/timestamp) / 1000))
    [ $seconds -ge $((before - 5)) ]
    [ $seconds -le $(($(date +%s) + 5)) ]
}

atomic_writes() {
    [ "$(sysfs "$plain" queue/atomic_write_unit_min_bytes)" -eq 4096 ]
    [ "$(sysfs "$plain" queue/atomic_write_unit_max_bytes)" -eq 32768 ]
    [ "$(sysfs "$guard16" queue/atomic_write_unit_max_bytes)" -eq 4096 ]
    set -- --name=atomic --filename="$plain" --ioengine=libaio --direct=1 --atomic=1
    traced checked_fio "$@" --bs=32k
    [ "$(grep -c 'nvme_cmd_write .* len=7,' /tmp/trace)" -eq 32 ]
    refused 'Invalid argument' checked_fio "$@" --bs=64k
}

# In 1400h, the guard and the reference tag are to be checked and PRACT is clear, so the device generates nothing.
linux_generates_protection() {
    [ "$(sysfs "$guard16" integrity/format)" = T10-DIF-TYPE1-CRC ]
    [ "$(sysfs "$guard64" integrity/format)" = EXT-DIF-TYPE1-CRC64 ]
    for node in "$guard16" "$guard64"; do
        traced put "$node" 4096
        grep 'nvme_cmd_write slba=4096, len=7, ctrl=0x1400,' /tmp/trace
        has_tags "$node" 4099 000000001003
    done
    checked_fio --ioengine=libaio --direct=1 --bsrange=4k-256k --size=4m \
        --name=16 --filename="$guard16" --name=64 --filename="$guard64"
}

# Extended blocks with no metadata but protection: Linux has the device insert and strip it.
linux_leaves_extended_blocks_to_the_device() {
    traced put "$extended" 0
    grep 'nvme_cmd_write slba=0, len=63, ctrl=0x[23]000,' /tmp/trace
    holds "$extended" 0
}

# With pi_act=0 fio generates and checks the protection; the application tags tell the jobs' blocks apart.
passthrough_protection() {
    checked_fio --ioengine=io_uring_cmd --cmd_type=nvme --pi_chk=GUARD,REFTAG,APPTAG --bs=16k --size=512k \
        --name=16-host --filename="$(generic "$guard16")" --pi_act=0 --md_per_io_size=32 --apptag=0x1600 \
        --name=16-device --filename="$(generic "$guard16")" --pi_act=1 --apptag=0x1601 --offset=1m \
        --name=64-host --filename="$(generic "$guard64")" --pi_act=0 --md_per_io_size=256 --apptag=0x6400 \
        --name=64-device --filename="$(generic "$guard64")" --pi_act=1 --md_per_io_size=256 --apptag=0x6401 --offset=1m
    has_tags "$guard16" 5 160000000005
    has_tags "$guard16" 261 160100000105
    has_tags "$guard64" 5 6400000000000005
    has_tags "$guard64" 261 6401000000000105
    refused 0x4283 read_block "$guard16" 5 -p $APPLICATION -a 0x1601 -m 0xffff
}

# fio cannot verify data that it has put protection into, so there the guards that it reads back must do.
passthrough_protection_in_extended_blocks() {
    checked_fio --ioengine=io_uring_cmd --cmd_type=nvme --pi_chk=GUARD,APPTAG --filename="$(generic "$extended")" \
        --name=device --pi_act=1 --bs=4096 --size=128k --apptag=0x5201 --offset=1m \
        --name=host --pi_act=0 --bs=4160 --size=133120 --apptag=0x5200 --verify=0 \
        --name=host-reads --pi_act=0 --bs=4160 --size=133120 --apptag=0x5200 --verify=0 --rw=read --stonewall
    for pair in 5:5200 2053:5201; do
        nvme read "$extended" -s "${pair%:*}" -c 0 -z 520 -d /tmp/long -p $GUARD
        [ "$(xxd -p -s 514 -l 2 /tmp/long)" = "${pair#*:}" ]
    done
}

# The blocks that each placement handle's reclaim unit still has room for.
room() { nvme fdp status "$plain" | awk '/RUAMW/ { print $NF }' | xargs; }
fresh_units() { nvme fdp update "$plain" -p 0,1,2,3 && [ "$(room)" = '16384 16384 16384 16384' ]; }

placement_by_passthrough() {
    fresh_units
    checked_fio --name=fdp --filename="$(generic "$plain")" --ioengine=io_uring_cmd --cmd_type=nvme --bs=16k \
        --dataplacement=fdp --plids=1,3 --plid_select=roundrobin
    [ "$(room)" = '16384 16256 16384 16256' ]
}

# Linux counts streams from 1, and sends a write without one to the first handle.
placement_by_write_streams() {
    [ "$(sysfs "$plain" queue/max_write_streams)" -eq 4 ]
    [ "$(sysfs "$plain" queue/write_stream_granularity)" -eq 67108864 ]
    fresh_units
    "$tools/python3" -IS guest-tests/write-streams.py "$plain" /tmp/data 2 4 4 0 4
    [ "$(room)" = '16376 16376 16384 16360' ]
    for block in 0 8 16 24 32; do holds "$plain" $block; done
}

copy_inserts_replaces_and_strips_protection() {
    put "$plain" 1024
    checked=$((ACTION | GUARD | APPLICATION | REFERENCE))
    nvme copy "$guard16" -F 2 -N 1 -s 1024 -b 7 -d 2048 --prinfow=$ACTION -r 2048 -a 0xaaaa
    has_tags "$guard16" 2055 aaaa00000807
    holds "$guard16" 2048
    nvme copy "$guard16" -F 2 -N 2 -s 2048 -b 7 -d 3072 --prinfow=$ACTION -r 3072 -a 0xbbbb \
        --prinfor=$checked -R 2048 -A 0xaaaa -M 0xffff
    has_tags "$guard16" 3079 bbbb00000c07
    holds "$guard16" 3072
    set -- "$plain" -F 2 -N 2 -s 3072 -b 7 -d 2048 --prinfor=$checked -R 3072 -M 0xffff
    refused 0x4283 nvme copy "$@" -A 0xaaaa
    nvme copy "$@" -A 0xbbbb
    holds "$plain" 2048
}

# zone_is ZONE STATE [BLOCKS]: as Report Zones has it, with so many blocks written.
zone_is() {
    nvme zns report-zones "$zoned" -s $(($1 * ZONE)) -d 1 -v >/tmp/zone
    grep -E "State: $2 " /tmp/zone
    [ $# -eq 2 ] || [ $(($(awk '/WP:/ { print $4 }' /tmp/zone))) -eq $(($1 * ZONE + $3)) ]
}

# zone ACTION ZONE [OPTION...]
zone() {
    action=$1 start=$(($2 * ZONE))
    shift 2
    nvme zns "$action" "$zoned" -s $start "$@"
}

empty_all_zones() { nvme zns reset-zone "$zoned" -a; }

linux_sees_the_zones() {
    for pair in zoned=host-managed nr_zones=32 chunk_sectors=16384 max_open_zones=12 max_active_zones=14; do
        [ "$(sysfs "$zoned" "queue/${pair%=*}")" = "${pair#*=}" ]
    done
}

# The first job fills two zones and goes round again, so it must reset them.
fio_on_zones() {
    traced checked_fio --filename="$zoned" --zonemode=zbd --ioengine=libaio --direct=1 --bs=128k --max_open_zones=12 \
        --name=fill --rw=write --size=2z --loops=2 --name=scatter --offset=2z --size=8z --io_size=1m --bs=16k
    grep nvme_cmd_zone_mgmt_send /tmp/trace
    zone_is 1 FULL
}

btrfs_on_zones() {
    modprobe btrfs
    "$tools/mkfs.btrfs" -q -f -d single -m single "$zoned"
    mkdir /tmp/mount
    for _ in $(seq 256); do cat /tmp/data; done >/tmp/large
    mount -t btrfs "$zoned" /tmp/mount
    cp -r /tmp/large guest-tests /tmp/mount
    traced umount /tmp/mount
    grep nvme_cmd_zone_append /tmp/trace
    mount -t btrfs -o ro "$zoned" /tmp/mount
    cmp /tmp/large /tmp/mount/large
    diff -r guest-tests /tmp/mount/guest-tests
    umount /tmp/mount
}

zone_commands() {
    empty_all_zones
    zone open-zone 20
    zone_is 20 EXP_OPENED 0
    zone zone-append 20 -z 32768 -d /tmp/data
    zone zone-append 20 -z 32768 -d /tmp/data | grep -i 'LBA a008$'
    holds "$zoned" $((20 * ZONE + 8))
    zone close-zone 20
    zone_is 20 CLOSED 16
    zone finish-zone 20
    refused 0x41b9 zone zone-append 20 -z 32768 -d /tmp/data
    zone reset-zone 20
    zone_is 20 EMPTY 0
    head -c 64 /tmp/data >/tmp/extension
    zone set-zone-desc 20 -d /tmp/extension
    zone_is 20 CLOSED 0
    zone report-zones 20 -d 1 --extended -o binary | tail -c 64 | cmp - /tmp/extension
}

copy_into_a_zone() {
    nvme copy "$zoned" -F 2 -N 1,1 -s 1024,1024 -b 7,7 -d $((21 * ZONE))
    zone_is 21 IMP_OPENED 16
    holds "$zoned" $((21 * ZONE + 8))
    nvme copy "$zoned" -F 2 -N 2 -s 2048 -b 7 -d $((21 * ZONE + 16)) --prinfor=$((ACTION | GUARD))
    holds "$zoned" $((21 * ZONE + 16))
    refused 0x41b8 nvme copy "$zoned" -F 2 -N 1 -s 0 -b $((CAPACITY - 24)) -d $((21 * ZONE + 24))
    zone_is 21 IMP_OPENED 24
}

has_format() { [ "$(sysfs "$1" integrity/format)" = "$2" ]; }

# Format 8 has blocks of 4096 bytes, and 16 of metadata with a 64-bit guard. Format 5 is the topology's.
format_to_other_protection() {
    put "$apart" 0
    nvme format "$apart" --lbaf=8 --pi=3 --force
    eventually has_format "$apart" EXT-DIF-TYPE3-CRC64
    get "$apart" 0
    cmp -n 32768 /tmp/got /dev/zero
    put "$apart" 0
    holds "$apart" 0
    nvme format "$apart" --lbaf=5 --pi=1 --force
    eventually has_format "$apart" T10-DIF-TYPE1-CRC
}

nothing_to_warn_of() {
    kernel_log_is_clean ''
    [ -z "$(raised)" ]
}

# From here on, the cases cause errors.

errors() { nvme smart-log /dev/nvme0 | awk '/^num_err_log_entries/ { print $3 }'; }

# The device reports success, so only Linux can have found it.
linux_catches_a_guard_spoiled_on_its_way() {
    before=$(errors)
    for nsid in 2 3; do
        node=$(nvme-node $nsid)
        put "$node" 8192
        ctl fault add --opcode read --nsid $nsid --lba 8195..8195 --corrupt guard --count 1
        refused 'Invalid or incomplete' get "$node" 8192
        logged "${node#/dev/}: guard tag error"
        holds "$node" 8192
    done
    [ "$(errors)" -eq "$before" ]
}

the_device_catches_a_guard_spoiled_in_store() {
    for nsid in 2 3; do
        node=$(nvme-node $nsid)
        ctl fault add --opcode write --nsid $nsid --lba 8195..8195 --corrupt guard --count 1
        put "$node" 8192
        refused 'Invalid or incomplete' get "$node" 8192
        logged "${node#/dev/}: I/O Cmd(0x2) @ LBA 8192, 8 blocks, I/O Error (sct 0x2 / sc 0x82)"
        refused 0x4282 read_block "$node" 8195 -p $GUARD
        read_block "$node" 8195
        put "$node" 8192
        holds "$node" 8192
    done
}

lba_status() { nvme get-lba-status "$plain" -n 1 -s 0 -m 63 -a 0x11 -l 16384; }

uncorrectable_blocks() {
    nvme write-uncor "$plain" -s 8194 -c 2
    refused 'No data available' get "$plain" 8192
    logged 'critical medium error'
    refused 0x4281 read_block "$plain" 8196
    read_block "$plain" 8197
    lba_status >/tmp/status
    grep -F '(NLSD): 1' /tmp/status
    grep -E 'DSLBA: 0x0*2002, NLB: 0x0*2,' /tmp/status
    put "$plain" 8192
    holds "$plain" 8192
    lba_status | grep -F '(NLSD): 0'
}

errors_on_deallocated_blocks() {
    nvme set-feature "$plain" -n 1 -f 5 --value=0x10000
    nvme dsm "$plain" --ad -s 8192 -b 1
    refused 0x4287 read_block "$plain" 8192
    read_block "$plain" 8193
    nvme set-feature "$plain" -n 1 -f 5 --value=0
    read_block "$plain" 8192
}

failing_zones() {
    ctl zone 5 21 read-only
    ctl zone 5 22 offline
    nvme zns changed-zone-list "$zoned" >/tmp/changed
    [ "$(awk '/^zid/ { print $NF }' /tmp/changed | xargs)" = "$((21 * ZONE)) $((22 * ZONE))" ]
    nvme zns changed-zone-list "$zoned" >/tmp/changed
    if grep ^zid /tmp/changed; then false; fi
    zone_is 21 READONLY
    holds "$zoned" $((21 * ZONE))
    refused 0x41ba zone zone-append 21 -z 32768 -d /tmp/data
    refused 0x41bb read_block "$zoned" $((22 * ZONE))
    zone offline-zone 21
    zone_is 21 OFFLINE
}

mistakes_are_refused_and_named() {
    [ -z "$(raised)" ]
    refused 0x4185 copy 1 2
    refused 0x4185 nvme copy "$guard64" -F 3 -N 1 -s 0 -b 7 -d 0 --prinfow=$ACTION
    refused 0x4188 copy 2 6
    refused 0x41bc copy 1 5
    [ "$(raised)" = 'copy-format-mismatch:2 copy-ruled-out:1 write-not-at-pointer:1' ]
}

nothing_else_to_warn_of() { kernel_log_is_clean 'guard tag error|sc 0x8[12]|(protection|critical medium) error'; }

the_conformance_check_passes() {
    nvreach check /dev/nvme0 --destructive >/tmp/check
    [ "$(grep -cE '^copy-(protection|zone|guard|format-mismatch|pract)[a-z-]* +pass' /tmp/check)" -eq 9 ]
}

# Write streams came with Linux 6.16.
case $(uname -r) in 6.12.*) ;; *) streams=placement_by_write_streams ;; esac
# shellcheck disable=SC2086 # an empty one is no case
run identifiers_in_sysfs linux_sets_the_timestamp atomic_writes linux_generates_protection \
    linux_leaves_extended_blocks_to_the_device passthrough_protection passthrough_protection_in_extended_blocks \
    placement_by_passthrough $streams copy_inserts_replaces_and_strips_protection \
    linux_sees_the_zones fio_on_zones btrfs_on_zones zone_commands copy_into_a_zone format_to_other_protection \
    nothing_to_warn_of linux_catches_a_guard_spoiled_on_its_way the_device_catches_a_guard_spoiled_in_store \
    uncorrectable_blocks errors_on_deallocated_blocks failing_zones mistakes_are_refused_and_named \
    nothing_else_to_warn_of the_conformance_check_passes
