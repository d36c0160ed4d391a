#!/bin/sh
# What can happen to a device of ours, as `nvreach ctl` makes it happen. No command is made to fail.
# shellcheck disable=SC2317 # the steps are called by name
# shellcheck source=benches/coverage/guest/lib.sh
. /work/guest/lib.sh

group=$(ana_group)

# states FIRST SECOND: those of namespace 1's paths.
states() { ctl ana c0 "$group" "$1" && ctl ana c1 "$group" "$2" && sleep 0.3; }

move_paths() {
    states non-optimized optimized
    states non-optimized non-optimized
    states inaccessible non-optimized
    states change inaccessible
    states optimized optimized
}

paths() {
    for policy in round-robin queue-depth numa; do
        put $policy /sys/class/nvme-subsystem/*/iopolicy
        under_io move_paths
    done
}

no_path() {
    plain=$(disk 1)
    states inaccessible inaccessible
    quiet ./ioctls "$plain"
    quiet ./ioctls "$(generic "$plain")"
    read_sysfs
    reset "$first"
    states optimized optimized
}

# Linux resets a controller whose change of state takes twice as long as it said.
endless_change() {
    states change optimized
    sleep $((2 * $(nvme id-ctrl "$(node "$first")" | sed -n 's/^anatt *: //p') + 2))
    settle
    states optimized optimized
}

health() {
    quiet nvme set-feature "$(node "$first")" --feature-id=0x0b --value=0x11f
    ctl health c0 --temperature 400 --sensor 1=400 --spare 1 --warnings reliability
    read_sysfs
    ctl health c0 --temperature 295 --spare 100 --warnings none
    reset "$first"
    ctl health c0 --internal-error
    sleep 1
    settle
}

# Namespaces come and go under the driver, and one NSID returns as another namespace.
inventory() {
    for kind in block memory; do
        ctl create 30 --group 1 --size 1M --kind $kind
        ctl attach 30 c0
        sleep 1
        ctl delete 30
    done
    under_io ctl detach 1 c0
    ctl attach 1 c0
    ctl create 30 --group 1 --size 1M --ana-group 9 && ctl attach 30 c0
    sleep 1
}

# There is no way back from this state.
lose_path() { under_io states persistent-loss optimized; }

steps paths no_path endless_change health inventory lose_path unload
