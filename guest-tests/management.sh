#!/bin/sh
# Stock nvme-cli out of band, on topologies/everything.toml and a kernel with MCTP. Its controllers' IDs are 1 and 2.
# shellcheck source=guest-tests/lib.sh
. guest-tests/lib.sh

# same CONTROLLER ID COMMAND...: nvme-cli prints the same bytes by both ways. They are left in /tmp/out.
same() {
    node=$(nvme-node "$1") id=$2 verb=$3
    shift 3
    nvme "$verb" "$node" --raw-binary "$@" >/tmp/in
    nvme "$verb" "mctp:1,9:$id" --raw-binary "$@" >/tmp/out
    [ -s /tmp/out ]
    cmp /tmp/in /tmp/out
}

# pages NAME: compares both logs of both controllers, and keeps them.
pages() {
    for log in 0x1a 0x1b; do
        same c0 1 get-log --log-id=$log --log-len=4096
        cp /tmp/out "/tmp/$1-c0-$log"
        same c1 2 get-log --log-id=$log --log-len=4096
        cp /tmp/out "/tmp/$1-c1-$log"
    done
}

differ() { ! cmp "$@"; }

both_pages_before_and_after_a_move() {
    pages before
    differ /tmp/before-c0-0x1a /tmp/before-c1-0x1a
    # Namespace 13 is the last of its group, so both pages change.
    ctl move 13 77
    pages after
    for page in c0-0x1a c0-0x1b c1-0x1a c1-0x1b; do differ "/tmp/before-$page" "/tmp/after-$page"; done
}

the_short_form_and_offsets() {
    same c0 1 get-log --log-id=0x1a --log-len=64 --lsp=1 --lpo=16
    same c1 2 get-log --log-id=0x1b --log-len=64 --ot --lpo=2
}

identify_and_other_logs() {
    same c1 2 id-ctrl
    same c0 1 id-ns --namespace-id=3
    same c0 1 fw-log
    same c0 1 get-log --log-id=0x0c --log-len=256
}

what_the_host_says_of_itself() {
    printf '\1\0\1\0\5\0nvme0' | dd of=/tmp/metadata bs=4096 conv=sync
    nvme set-feature "$(nvme-node c0)" --feature-id=0x7e --data-len=4096 --data=/tmp/metadata
    nvme admin-passthru mctp:1,9:1 --opcode=0x0a --cdw10=0x7e --data-len=4096 --read --raw-binary >/tmp/out
    cmp /tmp/metadata /tmp/out
}

refusals() {
    refused 'Invalid Log Page' nvme get-log mctp:1,9:1 --log-id=0x55 --log-len=16
    refused 'Invalid Parameter' nvme get-log mctp:1,9:3 --log-id=0x1a --log-len=16
    refused 'Invalid Command Opcode' nvme admin-passthru mctp:1,9:1 --opcode=0x80 --namespace-id=1
}

read_often() { for _ in $(seq 10); do same c0 1 get-log --log-id=0x1a --log-len=4096; done; }

beside_io_and_without_a_driver() {
    under_io 1 read_often
    cp /tmp/out /tmp/with
    echo 1 >"$(sysfs_of c0)/device/remove"
    nvme get-log mctp:1,9:1 --log-id=0x1a --log-len=4096 --raw-binary >/tmp/out
    # A reset may have set the change counts back.
    cmp -n 8 /tmp/with /tmp/out 8 8
    reads /sys/class/net/mctpserial0/statistics/rx_dropped 0
}

run both_pages_before_and_after_a_move the_short_form_and_offsets identify_and_other_logs what_the_host_says_of_itself \
    refusals beside_io_and_without_a_driver
