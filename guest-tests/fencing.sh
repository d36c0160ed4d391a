#!/bin/sh
# Usage: fencing.sh left|right
# Runs in two guests at once, each on that controller of fencing.toml. They take turns to fence each other.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh
. guest-tests/load.sh

me=$1
case $me in
left) key=0xa other_key=0xb outbox=0 inbox=1 victim_on=1 fencer_on=2 cases='is_fenced fences' ;;
right) key=0xb other_key=0xa outbox=1 inbox=0 victim_on=2 fencer_on=1 cases='fences is_fenced' ;;
esac
mail=$(nvme-node 4)
head -c 4194304 /dev/urandom >/tmp/data

# Reservation types: Write Exclusive and Exclusive Access, both for Registrants Only.
WRITE_EXCLUSIVE=3 EXCLUSIVE_ACCESS=4

# A guest's block holds all that it has said.
tell() {
    echo "$nsid $1" >>/tmp/said
    dd if=/tmp/said of="$mail" bs=512 seek="$outbox" conv=sync oflag=direct
}
heard() { dd if="$mail" bs=512 skip="$inbox" count=1 iflag=direct 2>/dev/null | tr -d '\0' | grep -qx "$nsid $1"; }
hear() { eventually heard "$1"; }

# Linux gives a PCIe controller no Host Identifier.
names_its_host() {
    printf %-16s "$me" >/tmp/host
    nvme set-feature /dev/nvme0 -f 0x81 --value=1 --data-len=16 --data=/tmp/host
    nvme get-feature /dev/nvme0 -f 0x81 --cdw11=1 --raw-binary | cmp - /tmp/host
}

# reported FIELD: its values in the Reservation Report.
reported() { nvme resv-report "$disk" --eds | awk -v field="$1" '$1 == field { print $3 }' | xargs; }
hex() { printf %-16s "$1" | xxd -p; }
a_write_is_held() { ctl fault list | grep -E '^[0-9]+ +1 +1 .*drop'; }
put() { dd if=/tmp/data of="$disk" bs=1M oflag=direct "$@"; }
get() { dd if="$disk" of=/tmp/got bs=1M iflag=direct "$@"; }

is_fenced() {
    nsid=$victim_on disk=$(nvme-node "$victim_on")
    nvme resv-register "$disk" --nrkey="$key"
    nvme resv-acquire "$disk" --crkey="$key" --rtype=$WRITE_EXCLUSIVE
    tell holding
    hear registered

    # Only an abort can end this write. Until then `ctl` would hang here, in the rescan that Linux makes after it.
    ctl fault add --controller "$me" --opcode write --nsid "$nsid" --lba 20000..20000 --drop
    start_load "$nsid"
    refused 'Preempt and Abort' nvme write "$disk" -s 20000 -c 0 -z 512 -d /tmp/data --timeout=600000 &
    held=$!
    tell writing
    hear fenced
    wait $held
    if wait "$load"; then false; fi
    grep 'Invalid exchange' /tmp/fio.log
    ctl fault clear

    nvme resv-notif-log /dev/nvme0 >/tmp/notice
    grep 'Registration Preempted' /tmp/notice
    grep -E "^Namespace ID.*: $nsid\$" /tmp/notice
    refused 'Invalid exchange' put count=1
    refused 'Reservation Conflict' copy 3 "$nsid"
    get count=1
    copy "$nsid" 3
    tell 'still reading'

    hear 'shut out'
    refused 'Invalid exchange' get count=1
    refused 'Reservation Conflict' copy "$nsid" 3
    tell 'given up'
    hear cleared
    put count=1
}

fences() {
    nsid=$fencer_on disk=$(nvme-node "$fencer_on")
    hear holding
    refused 'Invalid exchange' put count=1
    nvme resv-register "$disk" --nrkey="$key"
    [ "$(reported rkey)" = "${other_key#0x} ${key#0x}" ]
    [ "$(reported rcsts)" = '1 0' ]
    tell registered

    hear writing
    eventually a_write_is_held
    nvme resv-acquire "$disk" --crkey="$key" --prkey="$other_key" --rtype=$WRITE_EXCLUSIVE --racqa=2
    put
    [ "$(reported hostid) $(reported rcsts)" = "$(hex "$me") 1" ]
    tell fenced

    hear 'still reading'
    nvme resv-acquire "$disk" --crkey="$key" --prkey="$key" --rtype=$EXCLUSIVE_ACCESS --racqa=1
    tell 'shut out'

    # None of the other's writes has landed since the preemption.
    hear 'given up'
    get count=4
    cmp /tmp/data /tmp/got
    nvme resv-release "$disk" --crkey="$key" --rrela=1
    tell cleared
}

# shellcheck disable=SC2086 # two cases
run names_its_host $cases
