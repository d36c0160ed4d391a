#!/bin/sh
# The maintenance commands of nvme-cli, and `ctl health`, on topologies/everything.toml. Namespace 10 is c0's alone.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh

c0=$(nvme-node c0) c1=$(nvme-node c1) disk=$(nvme-node 10)
head -c 4096 /dev/urandom >/tmp/data

put() { dd if=/tmp/data of="$disk" bs=4096 oflag=direct; }
holds() { dd if="$disk" bs=4096 count=1 iflag=direct | cmp -n 4096 - "$1"; }
says() { pattern=$1 && shift && "$@" | grep -E "$pattern"; }
hundredths() { tr -d . </proc/uptime | cut -d ' ' -f 1; }

# Status 21h is Command Interrupted, and the second delay is one second.
linux_waits_before_a_retry() {
    ctl fault add --opcode write --nsid 10 --count 1 --status 0x21 --retry-delay 2
    before=$(hundredths)
    put
    [ $(($(hundredths) - before)) -ge 95 ]
    holds /tmp/data
    ctl fault clear
}

# A namespace's page is the same as its controller's.
smart_for_each_namespace() {
    written=$(smart c0 host_write_commands)
    put
    [ "$(smart c0 host_write_commands -n 10)" -eq $((written + 1)) ]
    refused 'Invalid Field' nvme smart-log "$c0" -n 11
}

write_protection() {
    nvme set-feature "$c0" -n 10 -f 0x84 --value=1
    eventually reads "$(sysfs_of 10)/ro" 1
    refused 'not permitted' put
    refused 0x4020 nvme write-zeroes "$disk" -s 0 -c 7
    holds /tmp/data
    nvme set-feature "$c0" -n 10 -f 0x84 --value=0
    eventually reads "$(sysfs_of 10)/ro" 0
    put
}

# Feature 04h is the temperature threshold.
a_saved_feature_outlasts_a_reset() {
    nvme set-feature "$c0" -f 4 --value=0x150 --save
    nvme set-feature "$c0" -f 4 --value=0x151
    says 0x00000151 nvme get-feature "$c0" -f 4
    nvme reset "$c0"
    says 0x00000150 nvme get-feature "$c0" -f 4
    says 0x00000157 nvme get-feature "$c0" -f 4 --sel=1
}

# self_test_ends RESULT
self_test_ends() {
    nvme device-self-test "$c0" -n 10 -s 1
    eventually says 'Current operation +: 0$' nvme self-test-log "$c0"
    nvme self-test-log "$c0" -e 1 >/tmp/result
    grep -E "Operation Result +: $1\$" /tmp/result
}

a_self_test_finds_a_bad_block() {
    self_test_ends 0
    nvme write-uncor "$disk" -s 4660 -c 0
    self_test_ends 0x7
    grep -E 'Failing LBA +: 0x1234$' /tmp/result
}

telemetry() {
    nvme telemetry-log "$c0" --output-file=/tmp/telemetry
    strings /tmp/telemetry | grep -F 'the host asked'
    tail -c +513 /tmp/telemetry | grep -F '"controller":"c0"'
}

event_came() { grep "${c0#/dev/}: NVME_AEN=$1" /sys/kernel/tracing/trace; }

# Linux enables no SMART event, and logs none. 020101h is about the temperature, and 020201h about the spare.
health_and_its_events() {
    mount -t tracefs none /sys/kernel/tracing
    echo 1 >/sys/kernel/tracing/events/nvme/nvme_async_event/enable
    nvme set-feature "$c0" -f 0x0b --value=0xb03
    ctl health c0 --temperature 90C --sensor 2=300 --used 42
    eventually event_came 0x020101
    [ "$(smart c0 critical_warning) $(smart c0 temperature) $(smart c0 percentage_used)" = '0x2 90 42%' ]
    [ "$(smart c0 'Temperature Sensor 2') $(smart c1 critical_warning)" = '27 0' ]
    ctl health c0 --temperature 22C --spare 5
    eventually event_came 0x020201
    [ "$(smart c0 critical_warning)" = 0x1 ]
    ctl health c0 --spare 100
}

sanitize() {
    holds /tmp/data
    nvme sanitize "$c0" --sanact=start-block-erase
    eventually says 'SSTAT.*0x101$' nvme sanitize-log "$c0"
    holds /dev/zero
    put
    says 'SSTAT.*0x1$' nvme sanitize-log "$c1"
}

# Through the other controller, as the reset would cut off the reply.
linux_resets_after_an_internal_error() {
    before=$(starts c1)
    nvreach ctl --device "$c0" health c1 --internal-error
    eventually logged "${c1#/dev/}: resetting controller due to persistent internal error"
    eventually started_since c1 "$before"
    eventually reads "$(sysfs_of c1)/state" live
}

# A scan through one controller may ask for the zones through the other, while that is being reset.
nothing_to_warn_of() { kernel_log_is_clean 'resetting controller|revalidate zone'; }

run linux_waits_before_a_retry smart_for_each_namespace write_protection a_saved_feature_outlasts_a_reset \
    a_self_test_finds_a_bad_block telemetry health_and_its_events sanitize linux_resets_after_an_internal_error \
    nothing_to_warn_of
