#!/bin/sh
# The specification's example with its real kinds of namespace. Needs filter.o.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

seven_nodes() {
    set -- /dev/ng*
    [ $# -eq 7 ]
    nvreach show /dev/nvme0 | grep -E '^20 +compute +3 +- +- +10, 11$'
}

# "777" as param1.
WORD=0x373737

pipeline() {
    seq 100000 >/tmp/text
    nvreach write /dev/nvme0 30 </tmp/text
    nvreach copy /dev/nvme0 30 10 --length 1M --fast-only
    nvreach program /dev/nvme0 20 load 2 filter.o
    [ "$(nvreach program /dev/nvme0 20 create-set 10:0:1M 10:1M:1M)" = 1 ]
    length=$(nvreach program /dev/nvme0 20 run 2 --set 1 --param1 $WORD --param2 "$(wc -c </tmp/text)")
    nvreach copy /dev/nvme0 10:1M 31 --length 1M
    grep -F 777 /tmp/text >/tmp/expected
    [ "$length" -gt 1000 ]
    head -c "$length" "$(nvme-node 31)" | cmp - /tmp/expected
}

device_defined_programs() {
    # The check value of CRC-32C for 32 zero bytes, from RFC 3720.
    [ "$(nvreach program /dev/nvme0 20 run 0 11:0:32)" = $((0x8a9136aa)) ]
    printf 'abcabcab' | nvreach write /dev/nvme0 11
    [ "$(nvreach program /dev/nvme0 22 run 1 11:0:8 --param1 0x6261 --param2 2)" = 3 ]
}

conformance() {
    nvreach check /dev/nvme0 --destructive --require >/tmp/report
    grep -E '^program-memory +pass' /tmp/report
    grep -E '^copy-unreachable +pass' /tmp/report
}

memory_out_of_reach() {
    refused 1/8Bh nvreach program /dev/nvme0 22 run 0 10:0:1M
    refused 1/88h nvreach copy /dev/nvme0 10 11 --length 4
    nvreach program /dev/nvme0 20 run 2 --set 1
    ctl dissociate 4
    refused 1/8Bh nvreach program /dev/nvme0 20 run 2 --set 1
}

run seven_nodes pipeline device_defined_programs conformance memory_out_of_reach kernel_log_is_clean
