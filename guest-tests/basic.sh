#!/bin/sh
# The built-in example with stock tools. Needs two processors.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

# same_log OPTION...: the log is the hexadecimal on standard input.
same_log() {
    expected=$(sed 's/#.*//' | tr -d ' \n')
    found=$(nvme get-log /dev/nvme0 -b -l $((${#expected} / 2)) "$@" | xxd -p | tr -d '\n')
    [ "$found" = "$expected" ]
}

groups_log() {
    same_log -i 0x1a <<END
0000000000000000 0500 000000000000 # change count, descriptors
01000000 02000000 0100000000000000 00000000000000000000000000000000 1e000000 1f000000
02000000 01000000 0100000000000000 00000000000000000000000000000000 0a000000
03000000 01000000 0100000000000000 00000000000000000000000000000000 14000000
04000000 01000000 0100000000000000 00000000000000000000000000000000 0b000000
05000000 02000000 0100000000000000 00000000000000000000000000000000 16000000 17000000
END
    same_log -i 0x1a --lsp=1 --lpo=48 <<END
02000000 00000000 0100000000000000 00000000000000000000000000000000 # the short form
END
}

associations_log() {
    same_log -i 0x1b <<END
0000000000000000 0600 000000000000
01000000 02000000 0100000000000000 02 000000000000000000000000000000 01000000 02000000
02000000 01000000 0100000000000000 02 000000000000000000000000000000 01000000
03000000 02000000 0100000000000000 03 000000000000000000000000000000 01000000 04000000
04000000 02000000 0100000000000000 01 000000000000000000000000000000 02000000 03000000
05000000 02000000 0100000000000000 01 000000000000000000000000000000 03000000 04000000
06000000 02000000 0100000000000000 01 000000000000000000000000000000 04000000 05000000
END
    same_log -i 0x1b --ot --lpo=2 <<END
02000000 01000000 0100000000000000 02 000000000000000000000000000000 01000000 # index 2
END
}

show_decodes_the_logs() {
    nvreach show /dev/nvme0 | tail -n +2 >/tmp/device
    nvreach show | tail -n +2 | cmp - /tmp/device
    grep -E '^30 +block +1 +10, 31 +11 +-$' /tmp/device
}

pci_function() {
    lspci -vv -d 1234:4e52 >/tmp/lspci
    for text in 'NVM Express' 'Power Management' 'FLReset+' 'MSI-X: Enable+ Count=65' 'pin A' '64-bit'; do
        grep -F "$text" /tmp/lspci
    done
    if grep -E '<\?>|!!!|chain|nknown' /tmp/lspci; then false; fi
}

# From the specification's figure. Each pair reaches both ways.
REACH=' 30-31 10-30 10-31 11-30 11-31 10-20 11-20 11-22 11-23 '

all_49_copies() {
    nsids='10 11 20 22 23 30 31'
    head -c 4096 /dev/zero >/tmp/blank
    for nsid in $nsids; do
        head -c 4096 /dev/urandom >"/tmp/$nsid"
        dd if="/tmp/$nsid" of="$(nvme-node "$nsid")" bs=4096 oflag=direct
    done
    copied=0
    for target in $nsids; do
        node=$(nvme-node "$target")
        holds=blank
        for source in $nsids; do
            case $REACH$source=$target in
                *" $source-$target "* | *" $target-$source "* | *"$target=$target")
                    copy "$source" "$target"
                    holds=$source copied=$((copied + 1))
                    ;;
                *) refused 0x4188 copy "$source" "$target" ;;
            esac
            dd if="$node" bs=4096 skip=1 count=1 iflag=direct | cmp - "/tmp/$holds"
        done
    done
    [ $copied -eq 25 ]
}

fast_copy_only() {
    copy 30 10 --sopts=0x8000
    refused 0x4186 copy 30 11 --sopts=0x8000
}

other_commands() {
    node=$(nvme-node 30)
    nvme compare "$node" -s 0 -c 7 -z 4096 -d /tmp/30
    refused 0x4285 nvme compare "$node" -s 0 -c 7 -z 4096 -d /tmp/31
    nvme verify "$node" -s 0 -c 7
    nvme flush "$node"
    nvme write-zeroes "$node" -s 0 -c 7
    nvme dsm "$node" --ad -s 8 -b 8
    dd if="$node" bs=8192 count=1 iflag=direct | cmp -n 8192 - /dev/zero
    nvme smart-log /dev/nvme0 | grep -E 'host_write_commands.*: [1-9]'
    nvme error-log /dev/nvme0 | grep 0x4285
}

fio_over_several_queues() {
    verify 30 --numjobs=2 --offset_increment=16m --cpus_allowed=0,1 --cpus_allowed_policy=split
    [ "$(awk '/nvme0q[12]$/ && $2 + $3 > 0' /proc/interrupts | wc -l)" -eq 2 ]
}

reset_function() { echo 1 >/sys/class/nvme/nvme0/device/reset; }
controller_reset_under_io() { under_io 30 nvme reset /dev/nvme0; }

pci_reset_under_io() {
    echo flr >/sys/class/nvme/nvme0/device/reset_method
    under_io 30 reset_function
}

conformance() {
    nvreach check /dev/nvme0 --destructive --require >/tmp/report
    grep -E '^copy-unreachable +pass' /tmp/report
}

nothing_to_warn_of() { kernel_log_is_clean 'resetting controller'; }

# A guest of another architecture has no nvreach.
[ "$(uname -m)" != x86_64 ] || show=show_decodes_the_logs check=conformance
# shellcheck disable=SC2086 # an empty one is no case
run groups_log associations_log $show pci_function all_49_copies fast_copy_only other_commands \
    fio_over_several_queues controller_reset_under_io pci_reset_under_io $check nothing_to_warn_of
