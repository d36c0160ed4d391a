#!/bin/sh
# What stops the controllers of topologies/everything.toml for a while, each under checked I/O on both paths.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh
. guest-tests/load.sh

io_policy round-robin

both_recover() {
    for name in c0 c1; do
        eventually reads "$(sysfs_of $name)/state" live
        carries $name
    done
}

controller_reset() {
    start_load 1
    for name in c0 c1; do
        before=$(starts $name)
        nvme reset "$(nvme-node $name)"
        started_since $name "$before"
    done
    both_recover
    stop_load
}

io_timeout() { for name in c0 c1; do echo "$1" >"$(path_of $name 1)/queue/io_timeout"; done; }

# Linux learns of it only when a command times out. In 10h, CSTS has NSSRO set and RDY clear.
subsystem_reset() {
    start_load 1
    io_timeout 2000
    load_goes_on
    nvme subsystem-reset "$(nvme-node c0)"
    for name in c0 c1; do
        eventually logged "$(basename "$(nvme-node $name)"): controller is down; will reset: CSTS=0x10,"
    done
    io_timeout 30000
    both_recover
    stop_load
}

# download REVISION
download() {
    { printf %s "$1"; head -c 16376 /dev/urandom; } >/tmp/firmware
    nvme fw-download "$(nvme-node c0)" --fw=/tmp/firmware
}

both_run() {
    for name in c0 c1; do
        nvme id-ctrl "$(nvme-node $name)" | grep -E "^fr +: $1"
    done
}

firmware_activation() {
    start_load 1
    before=$(starts c0)
    download second.0
    nvme fw-commit "$(nvme-node c0)" --slot=2 --action=3
    # Linux can set I/O aside for want of a path just as both come back, and then forget it. A scan sends it on.
    for name in c0 c1; do eventually reads "$(sysfs_of $name)/state" live; done
    nvme ns-rescan "$(nvme-node c0)"
    both_recover
    both_run second.0
    eventually reads "$(sysfs_of c1)/firmware_rev" second.0
    [ "$(starts c0)" -eq "$before" ]
    stop_load
}

firmware_activation_at_a_reset() {
    download third.00
    nvme fw-commit "$(nvme-node c0)" --slot=3 --action=1
    both_run second.0
    nvme reset "$(nvme-node c0)"
    both_run third.00
    nvme fw-log "$(nvme-node c1)" | grep -E '^afi +: 0x3$'
}

# Linux scans after a reset, and may ask for the zones on a path that is still down. A slow machine can miss the
# shortened time-out.
nothing_to_warn_of() {
    kernel_log_is_clean 'resetting controller|controller is down|no usable path|revalidate zone|timeout|Abort status'
}

# The subsystem reset comes last. It can make Linux leave out lines about "no usable path", and the next case without a
# path would then warn of how many.
run firmware_activation firmware_activation_at_a_reset controller_reset subsystem_reset nothing_to_warn_of
