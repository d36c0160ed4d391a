#!/bin/sh
# Failover between the two controllers of topologies/everything.toml. Namespace 2 is in ANA group 2, and 1 in group 1.
# What it asks of the host are the arguments of `nvreach ctl`.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh
. guest-tests/load.sh

# Linux resets a controller that has been in the change state for twice ANATT, as c0 may be on a slow machine.
c1=$(nvme-node c1)
ctl() { nvreach ctl --device "$c1" "$@"; }

io_policy round-robin

# seen CONTROLLER NSID STATE: Linux has heard of it.
seen() { eventually reads "$(path_of "$1" "$2")/ana_state" "$3"; }

# move HOW CONTROLLER STATE: of group 2, by `ctl` or `on_the_host`.
move() { "$1" ana "$2" 2 "$3" && seen "$2" 2 "$3"; }

# only CONTROLLER OTHER: the I/O goes through the first alone, once what the other had taken has ended.
only() { eventually carries_alone "$1" "$(path_of "$2" 2)/stat"; }
carries_alone() { idle=$(cat "$2") && carries "$1" && reads "$2" "$idle"; }

moved_from_the_guest() {
    start_load 2
    carries c0
    carries c1
    move ctl c0 non-optimized
    only c1 c0
    move ctl c1 inaccessible
    only c0 c1
    move ctl c1 optimized
    move ctl c0 change
    only c1 c0
    move ctl c0 optimized
    eventually reads "$(sysfs_of c0)/state" live
    carries c0
    seen c1 1 optimized
    stop_load
}

# With no path left, Linux holds the I/O until one is back.
moved_from_the_host() {
    start_load 2
    move on_the_host c1 inaccessible
    only c0 c1
    move on_the_host c0 inaccessible
    eventually logged 'no usable path - requeuing I/O'
    move on_the_host c1 optimized
    only c1 c0
    move on_the_host c0 optimized
    stop_load
}

# The chosen write finds its path gone before Linux can have had the notice, so it must fail and be sent again.
moved_at_a_chosen_command() {
    errors=$(smart c0 num_err_log_entries)
    ctl fault add --controller c0 --opcode write --nsid 2 --after 40 --count 1 --change 'ana c0 2 inaccessible'
    start_load 2
    seen c0 2 inaccessible
    only c1 c0
    [ "$(smart c0 num_err_log_entries)" -gt "$errors" ]
    move ctl c0 optimized
    stop_load
}

# Namespace 11 is c1's alone and in group 3, so Linux has no other path to try. It may keep back a command whose path
# it knows to be inaccessible, so the destination changes only when the copy has come.
copy_needs_both_ends_accessible() {
    copy 2 11
    ctl ana c1 2 inaccessible
    refused 0x302 copy 2 11
    ctl ana c1 2 optimized
    ctl fault add --opcode copy --count 1 --change 'ana c1 3 inaccessible'
    refused 0x302 copy 2 11
    seen c1 11 inaccessible
    ctl ana c1 3 optimized
    seen c1 11 optimized
    copy 2 11
}

a_path_is_lost_for_good() {
    start_load 2
    carries c1
    move ctl c1 persistent-loss
    only c0 c1
    stop_load
}

# The last is Linux 7.3 asking about endurance group 0 as it starts.
nothing_to_warn_of() {
    kernel_log_is_clean 'no usable path - requeuing|resetting controller|revalidate zone|FDP get feature status:0x4002'
}

run moved_from_the_guest moved_from_the_host moved_at_a_chosen_command \
    copy_needs_both_ends_accessible a_path_is_lost_for_good nothing_to_warn_of
