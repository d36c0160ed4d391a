#!/bin/sh
# laptop.toml behind a root port, with ASPM forced on.
# What it asks of the host is to press the power button in so many seconds, or to `wake` it from a suspend to RAM.
# shellcheck disable=SC2317 # the cases are called by name
. guest-tests/lib.sh
. guest-tests/load.sh

controller=/sys/class/nvme/nvme0

interrupts() { awk '/PCI-MSI-0000.*nvme0q1/ { print $2 }' /proc/interrupts; }

interrupts_come_by_msi() {
    lspci -v -d ::0108 | grep 'MSI: Enable+'
    before=$(interrupts)
    dd if="$(nvme-node 1)" of=/dev/null bs=4096 count=16 iflag=direct
    [ "$(interrupts)" -gt "$before" ]
}

# The one I/O submission queue has 1024 entries of 64 bytes. The suspends run checked I/O through it.
the_submission_queue_is_in_the_buffer() {
    reads $controller/device/p2pmem/size 16777216
    reads $controller/device/p2pmem/available $((16777216 - 65536))
}

linux_cannot_use_the_buffer() { logged 'failed to register the CMB'; }

# Once wakeup_count is written, a press that comes too early ends the attempt, where it would otherwise be lost and
# leave the guest asleep. The next attempt is given longer.
suspend_to_idle() {
    modprobe button
    for seconds in 1 2 4 8 16 32; do
        count=$(cat /sys/power/wakeup_count)
        echo "$count" >/sys/power/wakeup_count || continue
        on_the_host $seconds
        if echo freeze >/sys/power/state; then return; fi
    done
    return 1
}

# suspend_under_load POLICY: with that policy for the link's power.
suspend_under_load() {
    echo "$1" >/sys/module/pcie_aspm/parameters/policy
    start_load 1
    suspend_to_idle
    stop_load
}

# On a link that cannot sleep, Linux shuts the controller down.
suspend_with_a_shutdown() {
    before=$(starts c0)
    suspend_under_load performance
    started_since c0 "$before"
}

suspend_into_a_power_state() {
    before=$(starts c0)
    suspend_under_load powersave
    [ "$(starts c0)" -eq "$before" ]
    nvme get-feature /dev/nvme0 -f 0x0d -H | grep '(EHM): Enabled'
}

# The machine is reset, so the controller comes back as at power-on.
suspend_to_ram() {
    before=$(starts c0)
    # That comes first, so that the line is out before the guest's processes are frozen.
    on_the_host wake
    start_load 1
    echo mem >/sys/power/state
    stop_load
    started_since c0 "$before"
}

nothing_to_warn_of() { kernel_log_is_clean 'failed to register the CMB'; }

# Debian builds only the newer kernel with PCI_P2PDMA. Linux never finds queues in the buffer again after a power-on.
case $(uname -r) in
6.12.*) by_kernel='linux_cannot_use_the_buffer suspend_to_ram' ;;
*) by_kernel=the_submission_queue_is_in_the_buffer ;;
esac
# shellcheck disable=SC2086 # a list of cases
run interrupts_come_by_msi suspend_with_a_shutdown suspend_into_a_power_state nothing_to_warn_of $by_kernel
