#!/bin/sh
# Two controllers of one subsystem: multipath.toml.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

two_paths() { [ "$(cat /sys/block/nvme*c*n*/nsid | sort | xargs)" = '1 1 2 3' ]; }

one_node_with_two_paths() {
    eventually two_paths
    [ "$(cat /sys/class/nvme-subsystem/*/subsysnqn | wc -l)" -eq 1 ]
    nvreach show "$(nvme-node left)" | grep -E '^2 +block'
    nvreach show "$(nvme-node right)" | grep -E '^3 +block'
}

both_paths_carry_io() {
    echo round-robin >"$(echo /sys/class/nvme-subsystem/*)/iopolicy"
    verify 1
    for name in left right; do
        nvme smart-log "$(nvme-node $name)" | grep -E 'host_write_commands.*: [1-9]'
    done
}

private_namespaces() { verify 2 --offset=1023g && verify 3; }
path_reset_under_io() { under_io 1 nvme reset "$(nvme-node left)"; }
nothing_to_warn_of() { kernel_log_is_clean 'resetting controller'; }

# Multipath counts I/O on the paths.
completed() { cat /sys/block/nvme*c*n*/stat | awk '{ sum += $1 + $5 } END { print sum }'; }

run one_node_with_two_paths both_paths_carry_io private_namespaces path_reset_under_io nothing_to_warn_of
