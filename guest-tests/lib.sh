# shellcheck shell=sh
# Sourced by each suite, inside the guest. A case is a function, which runs with `set -e`.

# run CASE...: prints "ok CASE" or "not ok CASE" for each, and fails if any did.
run() {
    failed=0
    for name; do
        (set -ex; "$name") 3>&1 >/tmp/case.log 2>&1
        # shellcheck disable=SC2181 # as a condition, the case would run without `set -e`
        if [ $? -eq 0 ]; then
            echo "ok $name"
        else
            echo "not ok $name"
            tail -n 40 /tmp/case.log
            failed=1
        fi
    done
    [ $failed -eq 0 ] || dmesg | tail -n 30
    return $failed
}

ctl() { nvreach ctl --device /dev/nvme0 "$@"; }

# on_the_host WORDS...: from within a case, asks something of the test that runs the guest.
on_the_host() { echo "host: $*" >&3; }

# refused TEXT COMMAND...: the command fails, and says TEXT.
refused() {
    text=$1
    shift
    if "$@" >/tmp/refusal 2>&1; then return 1; fi
    cat /tmp/refusal
    grep -qF -- "$text" /tmp/refusal
}

eventually() {
    for _ in $(seq 600); do
        "$@" && return
        sleep 0.1
    done
    return 1
}

# Linux shows a block node before it can be opened, and the generic one once it has been scanned.
present() { node=$(nvme-node "$1") && [ -e "/dev/ng${node#/dev/nvme}" ]; }
absent() { ! nvme-node "$1"; }
logged() { dmesg | grep -qF -- "$1"; }
reads() { [ "$(cat "$1")" = "$2" ]; }

# sysfs_of NSID|CONTROLLER: its folder.
sysfs_of() {
    node=$(nvme-node "$1")
    if [ -b "$node" ]; then echo "/sys/block/${node#/dev/}"; else echo "/sys/class/nvme/${node#/dev/}"; fi
}

# starts CONTROLLER: how often Linux has started it, going by the line about its queues in the kernel's log.
starts() { dmesg | grep -c "$(basename "$(nvme-node "$1")"): .* default/read/poll queues" || true; }
started_since() { [ "$(starts "$1")" -gt "$2" ]; }

# smart CONTROLLER FIELD [OPTION...]: a number from the SMART log.
smart() {
    controller=$1 field=$2
    shift 2
    nvme smart-log "$(nvme-node "$controller")" "$@" | awk -F '[ \t]*: *' -v field="$field" '$1 == field { print $2 }' |
        cut -d ' ' -f 1
}

# copy FROM TO [OPTION...]: eight blocks, from block 0 to block 8.
copy() {
    from=$1 to=$2
    shift 2
    nvme copy "$(nvme-node "$to")" --format=2 --snsids="$from" --slbs=0 --blocks=7 --sdlba=8 "$@"
}

# verify NSID [OPTION...]: fio writes at random, and checks what it reads back.
verify() {
    node=$(nvme-node "$1")
    shift
    fio --name=verify --filename="$node" --direct=1 --ioengine=libaio --iodepth=16 --rw=randwrite \
        --bsrange=4k-256k --size=8m --verify=crc32c --verify_fatal=1 --verify_state_save=0 --thread "$@"
}

completed() { awk '{ print $1 + $5 }' "/sys/block/$(basename "$(nvme-node "$1")")/stat"; }
moved_on() { [ "$(completed "$1")" -gt $(($2 + 50)) ]; }

# under_io NSID COMMAND...: runs the command while checked I/O goes on, before, during and after.
under_io() {
    nsid=$1
    shift
    rm -f /tmp/stop
    before=$(completed "$nsid")
    (while [ ! -e /tmp/stop ]; do verify "$nsid" --loops=4 >/tmp/fio.log || exit; done) &
    load=$!
    eventually moved_on "$nsid" "$before"
    "$@"
    eventually moved_on "$nsid" "$(completed "$nsid")"
    touch /tmp/stop
    wait $load
}

# kernel_log_is_clean [PATTERN]: nothing about NVMe at the level of a warning or worse, but PATTERN.
kernel_log_is_clean() {
    dmesg -r | grep -E '^<[0-4]>' | grep -iE 'nvme|I/O error|DMAR|WARNING:|nobody cared' |
        grep -vE "${1:-^$}" >/tmp/warnings || true
    cat /tmp/warnings
    [ ! -s /tmp/warnings ]
}
