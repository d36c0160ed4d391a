#!/bin/sh
# Our device's faults, on the controller c0. The kernel's own fault injection plays no part.
# shellcheck disable=SC2317 # the steps are called by name
# shellcheck source=benches/coverage/guest/lib.sh
. /work/guest/lib.sh

# The only rule from now on.
only() { ctl fault clear && fault "$@"; }
fault() { ctl fault add --controller c0 "$@"; }
once() { only --count 1 "$@"; }
rebind() { unbind "$first"; bind "$first"; }
recover() { ctl fault clear && rebind && settle; }
policy() { put "$1" /sys/class/nvme-subsystem/*/iopolicy; }

# Both paths to a namespace get a turn.
read_twice() { read_block "$1" 8; read_block "$1" 8; }

short_timeouts() {
    reload 'io_timeout=1 admin_timeout=2 iopolicy=round-robin' poll_queues=1
    for disk in $(disks); do ! is_zoned "$disk" || zoned=$disk; done
    zoned_id=$(attribute "$zoned" nsid)
}

statuses() {
    plain=$(disk 1)
    for status in 0x4081 0x4080 0x4002 0x4281 0x4282 0x4083 0x4370 0x41bd 0x41be 0x4006 0x191 0x6 0x300 0x302; do
        once --opcode read --status $status
        read_twice "$plain"
    done
    once --opcode read --status 0x21 --retry-delay 1
    read_twice "$plain"
    once --opcode read --nsid "$(attribute "$(protected_disk)" nsid)" --corrupt guard
    read_twice "$(protected_disk)"
    for status in 0x4002 0x4006 0x4300 0x18; do
        only --opcode 0x0e --status $status
        quiet ./ioctls "$plain"
        policy numa && quiet ./ioctls "$plain" && policy round-robin
    done
    ctl fault clear && ctl fault add --opcode 0x0e --after 2 --status 0x4006
    quiet tools/blkpr --command register --key 1 "$plain"
    quiet ./ioctls "$plain"
    ctl fault clear && ctl fault add --opcode 0x7a --status 0x4006
    quiet tools/blkzone report "$zoned"
    only --admin --status 0x4006
    sleep 5
    read_sysfs
    put 0 "$first"/nvme/*/hwmon*/temp1_min "$first"/nvme/*/hmb
    recover
}

timeouts() {
    plain=$(disk 1)
    once --opcode read --drop
    read_twice "$plain"
    only --opcode read --count 8 --drop && fault --opcode abort --delay 1500ms
    run_fio --name=many --filename="$plain" --rw=randread --iodepth=16
    settle
    once --opcode read --drop && fault --opcode abort --status 0x4001
    run_fio --name=passed --filename="$(generic "$plain")" --ioengine=io_uring_cmd --direct=0 --bs=4k --hipri
    settle
    once --opcode read --fatal
    read_twice "$plain"
    settle
    once --log 2 --drop
    quiet nvme smart-log "$(node "$first")"
    settle
    once --admin --opcode 0x0a --drop
    cat "$first"/nvme/*/hwmon*/temp1_max
    settle
    for opcode in 0x00 0x04; do
        for action in --drop --status=0x4006; do once --admin --opcode $opcode $action && reset "$first"; done
    done
    only --opcode read --drop
    under_io unbind "$first"
    recover
}

# One admin command after another fails, or is lost, as the driver binds.
failing_probes() {
    for action in --status=0x4006 --drop; do
        for passed in $(seq 0 20); do
            unbind "$first"
            # Linux 7.3 takes a probe for a success if the ANA log is refused, and crashes when it unbinds.
            only --log 0x0c --delay 1ms
            fault --admin --after "$passed" --count 1 $action
            bind "$first"
        done
    done
    recover
}

# The same, as it resets the controller.
failing_resets() {
    for action in --status=0x4006 --drop; do
        for passed in $(seq 0 20); do
            once --admin --after "$passed" $action
            reset "$first"
            grep -qs live "$first"/nvme/*/state && grep -qs . "$first"/nvme/*/nvme*n*/nsid && continue
            recover
        done
    done
    recover
}

failing_scans() {
    for nsid in 1 "$zoned_id"; do
        for passed in 0 1 2 3 4; do
            for action in --status=0x4006 --drop; do
                unbind "$first"
                once --opcode identify --nsid "$nsid" --after $passed $action
                bind "$first"
                settle
                once --opcode identify --nsid "$nsid" --after $passed $action
                rescan "$first"
                settle
            done
        done
    done
    recover
    only --cns 2 --status 0x4002
    rescan "$first"
    once --log 4 --status 0x4006
    ctl detach 2 c0 && sleep 1 && ctl attach 2 c0
    recover
}

# Linux reads some things only for the first path that it finds.
failing_first_paths() {
    for rule in '--log 5 --count 1 --status 0x4006' '--log 5 --after 1 --status 0x4006' '--log 5 --patch 1524=00' \
        '--log 0x20 --status 0x4006' '--log 0x20 --after 1 --status 0x4006' '--opcode 0x12 --status 0x4006' \
        '--log 0x20 --patch 4=01000000' '--log 0x20 --patch 4=ffffff7f' '--log 0x20 --patch 20=02' \
        '--feature 0x1d --status 0x4006' '--opcode 0x12 --patch 14=0000' '--cns 3 --patch 4=0102030405060708090a0b0c0d0e0f10' \
        '--cns 0 --nsid 1 --status 0x4006'; do
        unbind "$first"
        # shellcheck disable=SC2086 # several words
        only $rule
        unload && modprobe nvme_core && put 0 /sys/bus/pci/drivers_autoprobe && modprobe nvme
        bind "$first"
        put 1 /sys/bus/pci/drivers_autoprobe
        bind "$second"
    done
    ctl fault clear
    short_timeouts
}

# lie RULE...: the driver meets each on a controller that it knows, and then on one that is new to it.
lie() {
    for rule; do
        # shellcheck disable=SC2086 # several words
        only $rule
        reset "$first"
        sleep 0.5
        rebind
        cat "$first"/nvme/*/cntrltype "$first"/nvme/*/nvme*n1/wwid >/dev/null 2>&1
        ctl fault clear
        rebind
    done
}

# Flaws that firmware has been known to have. The offsets are those of the specification's data structures.
wrong_data() {
    cntlid=78=$(printf %02x "$(cat "$second"/nvme/*/cntlid)")00 single=76=00 no_nqn=768=00 no_sgls=536=00000000
    no_mnan=540=00000000 many_groups=348=ffff0f00 many_states=263=20 no_apst=265=00 no_notices=92=00000000
    huge_hmmin=276=ffffff00 discovery=111=02
    toshiba=0=7911,24=$(printf '%-40s' 'THNSF5256GPUK TOSHIBA' | xxd -p -c 40)
    for patch in "$cntlid" $single $no_nqn $single,$no_nqn $no_mnan $many_groups $many_states,$no_sgls $huge_hmmin \
        $no_apst,$no_notices,$discovery "$toshiba"; do
        lie "--cns 1 --patch $patch"
    done
    # The descriptors' types and lengths, and then an identifier that changes.
    for patch in 0=0105 0=0205 0=0305 0=0405 0=7f 4=ffff; do lie "--cns 3 --nsid 1 --patch $patch"; done
    no_capacity=8=0000000000000000 tiny_blocks=26=00,130=05 odd_boundary=46=0300 unshared=1=00 unknown_group=4=7f000000
    for patch in $no_capacity $tiny_blocks $odd_boundary; do lie "--cns 0 --nsid 1 --patch $patch"; done
    for patch in $unshared $unknown_group; do lie "--cns 8 --nsid 1 --patch $patch"; done
    variable_capacity=0=0100 odd_zones=2816=03,2832=03
    for patch in $variable_capacity $odd_zones; do lie "--cns 5 --nsid $zoned_id --patch $patch"; done
    lie '--cns 6 --status 0x4002'
    only --cns 8 --status 0x4002 && fault --cns 0 --nsid 2 --patch $no_capacity
    rescan "$first"
    recover
}

failing_power() {
    put powersave /sys/module/pcie_aspm/parameters/policy
    for passed in 0 1 2 3; do
        once --admin --opcode 0x09 --after $passed --status 0x4006
        take_down freeze
    done
    for action in --status=0x4006 --patch=0=21; do
        once --log 3 $action
        commit_firmware 2 3
    done
    recover
}

# The state changes between the driver's choice of a path and the command's arrival.
late_changes() {
    once --opcode read --change "ana c0 $(ana_group) inaccessible"
    read_twice "$(disk 1)"
    once --log 0x0c --status 0x4006
    ctl ana c0 "$(ana_group)" optimized
    unbind "$first"
    once --cns 0 --nsid 2 --change 'detach 2 c0'
    bind "$first"
    recover
}

steps short_timeouts statuses timeouts failing_probes failing_resets failing_scans failing_first_paths wrong_data \
    failing_power late_changes unload
