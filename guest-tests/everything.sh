#!/bin/sh
# What Linux makes of topologies/everything.toml by itself.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

# The emulated machine draws warnings of its own, about its clocks and interrupts.
boots_without_a_warning() {
        # Linux 7.3 asks about endurance group 0 for each namespace that is in none.
    kernel_log_is_clean 'FDP get feature status:0x4002'
    if dmesg -r | grep -E '^<[0-4]>' | grep -iE 'pci|0000:|blk|block|\bbio|integrity|zone'; then false; fi
}

host_memory_is_given() {
    for name in c0 c1; do
        node=$(nvme-node $name)
        logged "${node#/dev/}: allocated 8 MiB host memory buffer"
        nvme get-feature "$node" -f 0x0d -H >/tmp/feature
        grep '(EHM): Enabled' /tmp/feature
        grep '(HSIZE): 2048' /tmp/feature
    done
}

in_power_state() { nvme get-feature "$(nvme-node c0)" -f 2 | grep -E "value:(0x)?0*$1\$"; }

# Linux's table leads to state 4 after 100 ms, and from there to state 5 after two seconds.
an_idle_controller_falls_asleep() {
    nvme get-feature "$(nvme-node c0)" -f 0x0c -H | grep '(APSTE): Enabled'
    eventually in_power_state '[45]'
}

# It is bit 4 of NSFEAT, which Linux has read since 6.13.
only_the_spinning_disk_is_rotational() {
    nvme cmdset-ind-id-ns "$(nvme-node 2)" | grep -E '^nsfeat +: 0x30$'
    reads "$(sysfs_of 1)/queue/rotational" 0
    case $(uname -r) in 6.12.*) ;; *) reads "$(sysfs_of 2)/queue/rotational" 1 ;; esac
}

run boots_without_a_warning host_memory_is_given an_idle_controller_falls_asleep only_the_spinning_disk_is_rotational
