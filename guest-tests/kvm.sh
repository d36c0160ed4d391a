#!/bin/sh
# Interrupts on KVM, with the drives of kvm-host.sh. Each has one namespace, and goes by its NSID:
# 1 and 2 have MSI-X, 3 and 4 have MSI, and 5 is QEMU's own. The doorbells of 1 and 3 are mapped, of 2 and 4 trapped.
# shellcheck disable=SC2119,SC2317 # the cases are called by name
. guest-tests/lib.sh

# controller_of NSID: its folder.
controller_of() {
    for file in /sys/class/nvme/*/nvme*/nsid; do
        read -r found <"$file"
        [ "$found" != "$1" ] || echo "${file%/*/nsid}"
    done
}

# interrupts PATTERN: how many have come on the lines of /proc/interrupts that match.
interrupts() { awk -v pattern="$1" '$0 ~ pattern { sum += $2 + $3 } END { print sum + 0 }' /proc/interrupts; }

# load NSID COUNT: each processor writes so many blocks, and checks them.
load() {
    verify "$1" --bsrange=4k-4k --size=$(($2 * 4))k --numjobs=2 --offset_increment=8m --cpus_allowed=0,1 \
        --cpus_allowed_policy=split
}

two_processors_on_kvm() {
    logged 'Hypervisor detected: KVM'
    echo 1 >/sys/devices/system/cpu/cpu1/online
    [ "$(nproc)" = 2 ]
}

# messages NSID KIND QUEUE...: these queues interrupt with that kind of message.
messages() {
    nsid=$1 kind=$2 controller=$(controller_of "$1")
    shift 2
    before=$(for queue; do interrupts "$kind-.* ${controller##*/}q$queue"; done)
    load "$nsid" 32
    for count in $before; do
        [ "$(interrupts "$kind-.* ${controller##*/}q$1")" -gt "$count" ]
        shift
    done
}

msix_mapped() { messages 1 MSIX 1 2; }
msix_trapped() { messages 2 MSIX 1 2; }
# Without an IOMMU, Linux takes one vector of MSI.
msi_mapped() { messages 3 MSI 1; }
msi_trapped() { messages 4 MSI 1; }

# pin NSID NAME: binds the drive again without messages, and runs 512 commands. A line that is left up brings
# 10,000 interrupts before KVM lets the guest go on, and one that is never raised again brings a time-out.
pin() {
    device=$(realpath "$(controller_of "$1")/device")
    before=$(interrupts fasteoi)
    echo "${device##*/}" >/sys/bus/pci/drivers/nvme/unbind
    echo 0 >"$device/msi_bus"
    echo "${device##*/}" >/sys/bus/pci/drivers/nvme/bind
    eventually present "$1"
    load "$1" 128
    count=$(($(interrupts fasteoi) - before))
    echo "# $count interrupts on $2" >&3
    [ $count -gt 0 ]
    [ $count -lt 1024 ]
}

intx_of_qemu() { pin 5 "QEMU's device"; }
intx_trapped() { pin 2 'trapped doorbells'; }
# It shares its line with QEMU's device.
intx_mapped() { pin 1 'mapped doorbells'; }

# QEMU hears of neither reset, so it does not set the interrupt up again. Linux may start a line's count afresh.
intx_after_resets() {
    for nsid in 1 2; do
        controller=$(controller_of $nsid)
        line="fasteoi.* ${controller##*/}q1"
        for reset in reset_controller device/reset; do
            echo 1 >"$controller/$reset"
            eventually reads "$controller/state" live
            before=$(interrupts "$line")
            dd if="$(nvme-node $nsid)" of=/dev/null bs=4k count=8 iflag=direct
            count=$(interrupts "$line")
            [ "$count" -gt "$before" ]
            [ "$count" -lt 4096 ]
        done
    done
}

# Linux finds the completion of a lost interrupt by itself, and says so.
no_interrupt_was_lost() { kernel_log_is_clean; }

# This guest's nvreach has come from that of the guest around it.
reachability_is_shown() { nvreach show "$(nvme-node 1)" | grep NO-FAST-COPY; }

run two_processors_on_kvm reachability_is_shown msix_mapped msix_trapped msi_mapped msi_trapped intx_of_qemu intx_trapped intx_mapped \
    intx_after_resets no_interrupt_was_lost
