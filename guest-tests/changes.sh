#!/bin/sh
# Changing the built-in example from inside the guest.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

move_sends_a_notice() {
    nvme set-feature /dev/nvme0 -f 0x0b --value=0x60100
    copy 30 10
    ctl move 30 5
    eventually logged 'async event result 001a0702'
    refused 0x4188 copy 30 10
    # Until the first notice is cleared, it holds up the second.
    ctl dissociate 6
    ctl status --json | grep -F '"waiting":["reachability-association-change"]'
    nvme get-log /dev/nvme0 -i 0x1a -l 16
    eventually logged 'async event result 001b0802'
    nvme get-log /dev/nvme0 -i 0x1b -l 16
}

apply_puts_it_back() {
    nvreach example >/tmp/example.toml
    ctl apply /tmp/example.toml
    copy 30 10
    nvme set-feature /dev/nvme0 -f 0x0b --value=0x100
    nvme get-log /dev/nvme0 -i 0x1a -l 16
    printf '[[namespace]]\nid = 1\ngroup = 1\nfile = "/etc/passwd"\n' >/tmp/path.toml
    refused 'no host path' ctl apply /tmp/path.toml
}

watch_follows_the_counts() {
    nvreach show --watch /dev/nvme0 >/tmp/watch &
    eventually grep -q NAMESPACE /tmp/watch
    ctl move 23 77
    eventually grep -qE '^77 +23' /tmp/watch
    kill $!
}

detach_and_attach() {
    for _ in 1 2 3; do
        ctl detach 31 c0
        eventually absent 31
        ctl attach 31 c0
        eventually present 31
    done
}

attachment_under_io() {
    echo kept | nvreach write /dev/nvme0 31
    under_io 30 detach_and_attach
    [ "$(nvreach read /dev/nvme0 31 --length 4)" = kept ]
}

namespace_management() {
    nvme create-ns /dev/nvme0 --nsze=4096 --ncap=4096 --flbas=1 | grep -E 'nsid: ?1$'
    nvme list-ns /dev/nvme0 --all | grep -E ':0x1$'
    absent 1
    nvme list-ctrl /dev/nvme0 | grep -E ':0x1$'
    nvme attach-ns /dev/nvme0 -n 1 -c 1
    eventually present 1
    [ "$(blockdev --getss "$(nvme-node 1)")" = 4096 ]
    echo erased | nvreach write /dev/nvme0 1
    nvme format "$(nvme-node 1)" --lbaf=0 --force
    [ "$(blockdev --getss "$(nvme-node 1)")" = 512 ]
    nvreach read /dev/nvme0 1 --length 512 | cmp -n 512 - /dev/zero
    nvme detach-ns /dev/nvme0 -n 1 -c 1
    eventually absent 1
    nvme delete-ns /dev/nvme0 -n 1
    refused 0x6115 nvme create-ns /dev/nvme0 --nsze=99999999 --ncap=99999999 --flbas=0
}

nothing_to_warn_of() { kernel_log_is_clean 'async event result 001[ab]0[78]02'; }

run move_sends_a_notice apply_puts_it_back watch_follows_the_counts attachment_under_io namespace_management \
    nothing_to_warn_of
